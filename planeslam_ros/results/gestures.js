// What both views share: mouse, touch and keyboard, turned into calls on a view. Distances are in CSS pixels.
const byId = (id) => document.getElementById(id);
const KEY_STEP = 60;
const ZOOM_STEP = 1.5;

// `view` has drag(right, down), pan(right, down), zoom(factor, {clientX, clientY}) and fit().
function steer(element, view) {
  const pointers = new Map();
  let mayBeScroll = false; // a finger is down, and has not yet moved sideways

  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event);
  }, { passive: false });

  // One finger moving up or down scrolls the page (touch-action: pan-y). Two are the view's, whichever way they move.
  for (const kind of ["touchstart", "touchmove"]) {
    element.addEventListener(kind, (event) => {
      if (event.touches.length > 1 && event.cancelable) event.preventDefault();
    }, { passive: false });
  }
  element.addEventListener("contextmenu", (event) => event.preventDefault());
  element.addEventListener("pointerdown", (event) => {
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, event);
    mayBeScroll = event.pointerType !== "mouse";
  });
  for (const end of ["pointerup", "pointercancel"]) {
    element.addEventListener(end, (event) => pointers.delete(event.pointerId));
  }
  element.addEventListener("pointermove", (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    pointers.set(event.pointerId, event);
    const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    mayBeScroll &&= Math.abs(right) <= Math.abs(down);
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    if (other) {
      const reach = (pointer) => Math.max(1, Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY));
      const between = { clientX: (event.clientX + other.clientX) / 2, clientY: (event.clientY + other.clientY) / 2 };
      view.pan(right / 2, down / 2);
      view.zoom(reach(event) / reach(last), between);
    } else if (event.shiftKey || event.buttons > 1) view.pan(right, down);
    else if (!mayBeScroll) view.drag(right, down);
  });

  const arrows = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
  const zooms = { "+": ZOOM_STEP, "=": ZOOM_STEP, "-": 1 / ZOOM_STEP };
  element.addEventListener("keydown", (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in arrows) view[event.shiftKey ? "pan" : "drag"](...arrows[event.key].map((way) => way * KEY_STEP));
    else if (event.key in zooms) view.zoom(zooms[event.key]);
    else if (event.key === "0") view.fit();
    else return;
    event.preventDefault();
  });
}
