// Pan and zoom. The SVG's units are metres, with y running down; its viewBox and the storey are the only state.
const map = document.getElementById("map");
const byId = (id) => document.getElementById(id);
const view = map.viewBox.baseVal;
const home = { x: view.x, y: view.y, width: view.width, height: view.height };
const pointers = new Map();

const metresPerPixel = () => 1 / map.getScreenCTM().a;
const placeOf = (event) => new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());
const middle = () => ({ x: view.x + view.width / 2, y: view.y + view.height / 2 });

function show({ x, y, width, height }) {
  map.setAttribute("viewBox", `${x} ${y} ${width} ${height}`);
  const pixel = metresPerPixel();
  const decade = 10 ** Math.floor(Math.log10(140 * pixel));
  const metres = [5, 2, 1].map((step) => step * decade).find((length) => length <= 140 * pixel) ?? decade;
  byId("scale").textContent = `${Number(metres.toPrecision(1))} m`;
  byId("scale").style.width = `${metres / pixel}px`;
  map.style.setProperty("--pixel", pixel);
  map.classList.toggle("close", pixel < 0.03);
}

function zoom(factor, about = middle()) {
  const kept = Math.min(Math.max(view.width / factor, 0.5), 4 * home.width) / view.width;
  const [x, y] = [about.x + (view.x - about.x) * kept, about.y + (view.y - about.y) * kept];
  show({ x, y, width: view.width * kept, height: view.height * kept });
}

function pan(right, down) {
  const pixel = metresPerPixel();
  show({ x: view.x - right * pixel, y: view.y - down * pixel, width: view.width, height: view.height });
}

map.addEventListener("wheel", (event) => {
  event.preventDefault();
  zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), placeOf(event));
}, { passive: false });

map.addEventListener("pointerdown", (event) => {
  map.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, event);
});
for (const end of ["pointerup", "pointercancel"]) {
  map.addEventListener(end, (event) => pointers.delete(event.pointerId));
}
map.addEventListener("pointermove", (event) => {
  const place = placeOf(event);
  byId("place").textContent = `x ${place.x.toFixed(2)}, y ${(-place.y).toFixed(2)} m`;
  const last = pointers.get(event.pointerId);
  if (!last) return;
  pointers.set(event.pointerId, event);
  const other = [...pointers.values()].find((pointer) => pointer !== event);
  const reach = (pointer) => Math.max(1, Math.hypot(pointer.clientX - other.clientX, pointer.clientY - other.clientY));
  if (other) zoom(reach(event) / reach(last), placeOf(other));
  else pan(event.clientX - last.clientX, event.clientY - last.clientY);
});

function showStorey(storey) {
  for (const group of map.querySelectorAll("[data-storey]")) {
    group.setAttribute("display", group.dataset.storey === storey ? "inline" : "none");
  }
  if (byId("storey")) byId("storey").value = storey;
}

const keys = {
  ArrowLeft: () => pan(60, 0), ArrowRight: () => pan(-60, 0), ArrowUp: () => pan(0, 60), ArrowDown: () => pan(0, -60),
  "+": () => zoom(1.5), "=": () => zoom(1.5), "-": () => zoom(1 / 1.5), 0: () => show(home),
};
map.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || !(event.key in keys)) return;
  event.preventDefault();
  keys[event.key]();
});

byId("storey")?.addEventListener("change", (event) => showStorey(event.target.value));
byId("zoom-in").addEventListener("click", keys["+"]);
byId("zoom-out").addEventListener("click", keys["-"]);
byId("fit").addEventListener("click", keys[0]);
for (const box of document.querySelectorAll("[data-layer]")) {
  box.addEventListener("change", () => { byId(box.dataset.layer).style.display = box.checked ? "" : "none"; });
}
for (const button of document.querySelectorAll("[data-room]")) {
  button.addEventListener("click", () => {
    const outline = byId(`room-${button.dataset.room}`);
    showStorey(outline.parentElement.dataset.storey);
    const { x, y, width, height } = outline.getBBox();
    map.querySelector(".chosen")?.classList.remove("chosen");
    outline.classList.add("chosen");
    show({ x: x - 1, y: y - 1, width: width + 2, height: height + 2 });
    map.scrollIntoView({ block: "nearest" });
  });
}
window.addEventListener("resize", () => show(view));
show(home);
