"""Headless Chromium, driven through the DevTools protocol on a pair of pipes."""

import base64
import io
import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

QUIET = ("no-first-run", "disable-gpu", "disable-quic", "disable-background-networking", "disable-component-update")
WEBGL = {True: "enable-unsafe-swiftshader", False: "disable-3d-apis"}
SCREENS = {"desktop": (1280, 900), "laptop": (1040, 620), "small": (640, 480), "phone": (390, 780)}


class Tab:
    """One page. `events` holds all that it has told of: requests, exceptions, log entries."""

    def __init__(self, process):
        self._process, self._unread, self._count, self._session = process, b"", 0, {}
        self.events = []
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = {"sessionId": self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]}
        for domain in ("Page", "Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")

    def _next(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read1()
            assert more, "Chromium ended"
            self._unread += more
        message, self._unread = self._unread.split(b"\0", 1)
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, **params):
        self._count += 1
        message = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._next()).get("id") != self._count:
            pass
        return answer["result"]

    def told(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        self.events.clear()
        self.call("Page.navigate", url=path.as_uri())
        while not self.told("Page.loadEventFired"):
            self._next()

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def mouse(self, kind, x, y, **more):
        """A real input event; returns once the page has drawn its effect."""
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **more)
        self.drawn()

    def drawn(self):
        self.value("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def screen(self, name, pixel_ratio=1):
        """One of SCREENS. The phone is touched."""
        (width, height), is_phone = SCREENS[name], name == "phone"
        size = {"width": width, "height": height, "deviceScaleFactor": pixel_ratio}
        self.call("Emulation.setDeviceMetricsOverride", **size, mobile=is_phone)
        self.call("Emulation.setTouchEmulationEnabled", enabled=is_phone, maxTouchPoints=2)

    def box(self, selector):
        """Where an element is in the window."""
        return self.value(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")

    def middle_of(self, selector):
        self.value(f"document.querySelector('{selector}').scrollIntoView({{block: 'nearest'}})")
        box = self.box(selector)
        return round(box["x"] + box["width"] / 2), round(box["y"] + box["height"] / 2)

    def click(self, selector):
        x, y = self.middle_of(selector)
        self.drag((x, y), (x, y))

    def drag(self, start, end, button="left", **more):
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            held = 0 if kind == "mouseReleased" else {"left": 1, "right": 2}[button]
            self.call(
                "Input.dispatchMouseEvent", type=kind, x=x, y=y, button=button, buttons=held, clickCount=1, **more
            )
        self.drawn()

    def swipe(self, starts, ends, steps=4):
        """Fingers that move together, each from its start to its end."""
        for step, places in enumerate(np.linspace(starts, ends, steps + 1).tolist()):
            fingers = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
            self.call("Input.dispatchTouchEvent", type="touchMove" if step else "touchStart", touchPoints=fingers)
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
        self.drawn()

    def key(self, key, **more):
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, **more)
        self.drawn()

    def screenshot(self):
        encoded = self.call("Page.captureScreenshot", optimizeForSpeed=True)["data"]
        return Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")


@contextmanager
def chromium(profile, webgl=False):
    """WebGL is drawn in software, so that it needs no graphics card and is the same everywhere."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    flags = ["headless", "remote-debugging-pipe", "disable-sync", "window-size=1280,1000", f"user-data-dir={profile}"]
    flags += [*QUIET, WEBGL[webgl], *(["no-sandbox"] if os.geteuid() == 0 else [])]
    # Chromium reads commands from descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$0" "$@" 3<&0 4>&1 >/dev/null 2>&1', program, *(f"--{flag}" for flag in flags)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Tab(process)
        finally:
            process.terminate()
