"""The services that save, load and fetch the map."""

from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from nav_msgs.srv import GetMap, LoadMap
from rclpy.callback_groups import ReentrantCallbackGroup
from std_srvs.srv import Trigger

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.outputs.backend import Backend
from planeslam_ros.nodes.outputs.map_topics import MapTopics
from planeslam_ros.nodes.transport.handover import Inbox


class MapServices:
    """Each waits for the back end's threads, and holds up nothing else meanwhile.

    LoadMap is the one standard service that takes a name. Its answer has no text, so a refusal is a warning too.
    """

    def __init__(
        self, node: Shell, backend: Backend, inbox: Inbox, topics: MapTopics, tracking: Callable[[], dict[str, Any]]
    ) -> None:
        """`tracking` gives the other nodes' part of the report."""
        self._node = node
        self._backend = backend
        self._inbox = inbox
        self._topics = topics
        self._tracking = tracking
        meanwhile = ReentrantCallbackGroup()
        node.create_service(Trigger, "planeslam/save_map", self.save_map, callback_group=meanwhile)
        node.create_service(LoadMap, "planeslam/save_map_as", self._save_map_as, callback_group=meanwhile)
        node.create_service(LoadMap, "planeslam/load_map", self._load_map, callback_group=meanwhile)
        node.create_service(GetMap, "dynamic_map", self._dynamic_map, callback_group=meanwhile)

    async def save_map(self, _: Any, response: Trigger.Response) -> Trigger.Response:
        """Write the results into the run's own folder."""
        try:
            await self._save(self._backend.folder)
        except Exception as error:  # whatever it was, the caller is waiting for an answer
            response.message = _reason(error)
            self._node.get_logger().warning(f"not saved: {response.message}")
        else:
            response.success = True
            response.message = str(self._backend.folder)
        return response

    async def _save_map_as(self, request: LoadMap.Request, response: LoadMap.Response) -> LoadMap.Response:
        try:
            await self._save(self._path_of(request.map_url))
        except Exception as error:
            return self._refuse(response, response.RESULT_UNDEFINED_FAILURE, f"not saved: {_reason(error)}")
        return await self._dynamic_map(None, response)

    async def _load_map(self, request: LoadMap.Request, response: LoadMap.Response) -> LoadMap.Response:
        failure = response.RESULT_MAP_DOES_NOT_EXIST
        try:
            path = self._path_of(request.map_url)
            path = path / "map.db" if path.is_dir() else path
            if not (request.map_url and path.is_file()):
                raise PlaneslamError(f"{request.map_url!r} names no map; give a map.db, or the folder that holds it")
            failure = response.RESULT_INVALID_MAP_DATA
            prior = await self._result(self._backend.drawing.submit(self._backend.read, path))
            failure = response.RESULT_UNDEFINED_FAILURE
            await self._inbox.gather()
            await self._result(self._backend.mapping.submit(self._backend.load, prior, self._tracking()))
        except Exception as error:
            return self._refuse(response, failure, f"not loaded: {_reason(error)}")
        self._node.get_logger().info(f"loaded {path}")
        self._inbox.ask_for_keyframe()
        return await self._dynamic_map(None, response)

    async def _dynamic_map(self, _: Any, response: Any) -> Any:
        """The grid as it is now; an empty one while there is none."""
        with self._node.surviving("dynamic_map"):
            response.map = await self._result(self._backend.drawing.submit(self._topics.grid))
        return response

    async def _save(self, folder: Path) -> None:
        await self._inbox.gather()
        writing = await self._result(self._backend.mapping.submit(self._backend.save, self._tracking(), folder))
        await self._result(writing)
        self._node.get_logger().info(f"saved in {folder}")

    def _path_of(self, name: str) -> Path:
        """A path or a file:// URL. A relative one begins at the run's folder."""
        if "://" in name.removeprefix("file://"):
            raise PlaneslamError(f"{name!r} is not a name or a path on this computer")
        return (self._backend.folder / Path(name.removeprefix("file://")).expanduser()).resolve()

    def _refuse(self, response: LoadMap.Response, result: int, text: str) -> LoadMap.Response:
        kind = text.partition(":")[0]
        notices = self._node.notices
        notices.warn(kind, text)
        if notices.counts[kind] > 1:  # only the first of a kind is logged
            self._node.get_logger().warning(notices.texts[kind])
        response.result = result
        return response

    async def _result(self, work: "Future[Any]") -> Any:
        await self._node.until(work.done)
        return work.result()


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, PlaneslamError | OSError) else repr(error)
