// The viewer's controls. It starts in 3D, and falls back to the top view wherever that cannot be drawn.
const viewer = byId("viewer");
const picker = byId("storey");
const topView = new TopView(byId("map"));
let orbitView = null;
let topStorey = picker?.value;
const shownView = () => (viewer.dataset.mode === "orbit" ? orbitView : topView);

function showMode(mode) {
  viewer.dataset.mode = mode;
  for (const button of document.querySelectorAll("button[data-mode]")) {
    button.setAttribute("aria-pressed", button.dataset.mode === mode);
  }
  shownView().resize();
  if (!picker) return;
  picker.querySelector("[value=all]").disabled = mode === "top";
  showStorey(mode === "top" ? topStorey : picker.value);
}

function showStorey(storey) {
  if (!picker) return;
  picker.value = storey;
  if (storey !== "all") topStorey = storey;
  topView.showStorey(topStorey);
  orbitView?.showStorey(storey);
}

function showCut() {
  const height = byId("cut-height").valueAsNumber;
  byId("cut-value").textContent = `${height.toFixed(1)} m`;
  orbitView?.cutAt(byId("cut").checked ? height : null);
}

function fallBack(reason) {
  byId("fallback").textContent = `No 3D view: ${reason}. This is the map from above.`;
  byId("modes").hidden = true;
  showMode("top");
}

function startOrbit() {
  const data = JSON.parse(byId("scene").textContent);
  if (typeof THREE === "undefined") throw new Error("three.js did not load");
  orbitView = new OrbitView(byId("orbit"), data);
  Object.assign(byId("cut-height"), { max: data.top, value: data.cut ?? data.top });
  byId("cut").checked = data.cut !== null;
  byId("modes").hidden = false;
  if (picker) picker.value = "all";
  showMode("orbit");
  showCut();
  orbitView.draw(LEAST_SHARE); // now, so that a failure leads to the top view
  steer(byId("orbit"), orbitView);
  byId("orbit").addEventListener("webglcontextlost", () => fallBack("the browser took WebGL away; reload to try again"));
}

steer(byId("map"), topView);
picker?.addEventListener("change", () => showStorey(picker.value));
byId("zoom-in").addEventListener("click", () => shownView().zoom(ZOOM_STEP));
byId("zoom-out").addEventListener("click", () => shownView().zoom(1 / ZOOM_STEP));
byId("fit").addEventListener("click", () => shownView().fit());
byId("cut").addEventListener("change", showCut);
byId("cut-height").addEventListener("input", () => {
  byId("cut").checked = true;
  showCut();
});
for (const button of document.querySelectorAll("button[data-mode]")) {
  button.addEventListener("click", () => showMode(button.dataset.mode));
}
for (const box of document.querySelectorAll("[data-layer]")) {
  box.addEventListener("change", () => {
    for (const view of [topView, orbitView]) view?.showLayer(box.dataset.layer, box.checked);
  });
}
for (const button of document.querySelectorAll("[data-room]")) {
  button.addEventListener("click", () => {
    const outline = byId(`room-${button.dataset.room}`);
    showMode("top");
    showStorey(outline.parentElement.dataset.storey);
    topView.showRoom(outline);
    viewer.scrollIntoView({ block: "nearest" });
  });
}
window.addEventListener("resize", () => shownView().resize());

showMode("top");
try {
  if (byId("scene").textContent) startOrbit();
} catch (error) {
  orbitView = null;
  fallBack(error.message);
}
