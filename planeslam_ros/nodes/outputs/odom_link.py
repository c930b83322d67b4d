"""The link from `odom` to the robot on TF, which is ours only if no base sends it."""

import time

from std_msgs.msg import Bool

from planeslam_ros.geometry.arrays import Pose
from planeslam_ros.nodes.base.inputs import latched
from planeslam_ros.nodes.base.shell import Shell
from planeslam_ros.nodes.base.transforms import Broadcaster, Transforms, link
from planeslam_ros.settings.frames import FrameSettings

SENDS_ODOM = "planeslam/sends_odom"
OWN_SUFFIX = "_planeslam"
"""Where the base has an `odom` of its own, ours is another frame, whose name ends so."""
LISTENING_SECONDS = 1.0  # before the first link is sent, in which a base that is running makes itself heard


class OdomLink:
    """Hangs the root of the robot's tree from `odom`, and gives way to any other node that does.

    A frame has one parent in TF. Two nodes that both send it make every lookup jump between their answers.
    """

    def __init__(self, node: Shell) -> None:
        self._node = node
        self._broadcaster = Broadcaster(node) if node.options.publish_tf else None
        self.transforms = Transforms(node, self._broadcaster)
        self._announcer = node.create_publisher(Bool, SENDS_ODOM, latched())
        self._announcer.publish(Bool(data=node.options.publish_tf))
        self._started_at = time.monotonic()
        self._root = self._frames.base
        self._looked = False

    @property
    def _frames(self) -> FrameSettings:
        return self._node.settings.frames

    @property
    def frame(self) -> str:
        """The frame that our poses are in."""
        return self._frames.odom + ("" if self._node.options.publish_tf else OWN_SUFFIX)

    @property
    def ready(self) -> bool:
        """Whether it is known who sends the link."""
        return self._looked or not self._node.options.publish_tf

    def tick(self) -> None:
        """See what the other nodes send."""
        if not self._node.options.publish_tf:
            return
        self._looked = time.monotonic() - self._started_at > LISTENING_SECONDS
        self.transforms.catch_up()
        ancestry = self.transforms.ancestry(self._frames.base)
        ours = next((k for k, frame in enumerate(ancestry) if k and frame in (self._frames.odom, self._frames.map)), 0)
        if ours:
            self._handle_other_publisher(ancestry[ours], ancestry[ours - 1])
        elif ancestry[-1] != self._root:
            self._attach_root(ancestry)

    def send(self, stamp: float, odom_from_base: Pose) -> None:
        """Send the link, if it is ours."""
        if not self._looked:
            self.tick()
        if self._broadcaster is None or not (self._node.options.publish_tf and self._looked):
            return
        if self._root != self._frames.base:
            self.transforms.catch_up()
        if (base_from_root := self.transforms.lookup(self._frames.base, self._root, stamp)) is not None:
            self._broadcaster.send(link(stamp, self.frame, self._root, odom_from_base @ base_from_root))

    def _attach_root(self, ancestry: list[str]) -> None:
        odom = self._frames.odom
        base = self._frames.base
        self._root = ancestry[-1]
        if self._root == base:  # the base is another frame than it was
            return
        text = f"{base} hangs from {self._root} on TF, so {odom} -> {self._root} is sent"
        if all(map(self.transforms.is_static, ancestry[:-1])):
            self._node.get_logger().info(text)
        else:
            self._node.notices.warn("odom root", f"{text}; if that is the base's own odometry frame, set frames.odom")

    def _handle_other_publisher(self, parent: str, child: str) -> None:
        node = self._node
        rival = f"another node sends {parent} -> {child} on TF"
        self._root = child
        if not node.is_explicit("publish_tf"):
            node.set_option("publish_tf", False)
            self._announcer.publish(Bool(data=False))
            node.notices.warn(
                "gave way",
                f"{rival}, so planeslam leaves that link to it, and its own odometry is in {self.frame};"
                " publish_tf:=false says so from the start",
            )
        elif self.transforms.is_sent(child):
            text = f"{rival} too, so every lookup jumps between the two; stop it, or leave out publish_tf:=true"
            node.diagnostics.set_warning("the odom link", text)
        else:
            node.diagnostics.clear_warning("the odom link")
