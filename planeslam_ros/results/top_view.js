// The top view. The SVG's units are metres, with y running down; its viewBox and the storey are the only state.
class TopView {
  constructor(svg) {
    this.svg = svg;
    this.box = svg.viewBox.baseVal;
    this.home = { x: this.box.x, y: this.box.y, width: this.box.width, height: this.box.height };
    svg.addEventListener("pointermove", (event) => {
      const place = this.placeOf(event);
      byId("place").textContent = `x ${place.x.toFixed(2)}, y ${(-place.y).toFixed(2)} m`;
    });
  }

  get metresPerPixel() {
    return 1 / this.svg.getScreenCTM().a;
  }

  placeOf({ clientX, clientY }) {
    return new DOMPoint(clientX, clientY).matrixTransform(this.svg.getScreenCTM().inverse());
  }

  show({ x, y, width, height }) {
    this.svg.setAttribute("viewBox", `${x} ${y} ${width} ${height}`);
    const pixel = this.metresPerPixel;
    const decade = 10 ** Math.floor(Math.log10(140 * pixel));
    const metres = [5, 2, 1].map((step) => step * decade).find((length) => length <= 140 * pixel) ?? decade;
    byId("scale").textContent = `${Number(metres.toPrecision(1))} m`;
    byId("scale").style.width = `${metres / pixel}px`;
    this.svg.style.setProperty("--pixel", pixel);
    this.svg.classList.toggle("close", pixel < 0.03);
  }

  resize() {
    this.show(this.box);
  }

  fit() {
    this.show(this.home);
  }

  zoom(factor, pointer) {
    const { x, y, width, height } = this.box;
    const about = pointer ? this.placeOf(pointer) : { x: x + width / 2, y: y + height / 2 };
    const kept = Math.min(Math.max(width / factor, 0.5), 4 * this.home.width) / width;
    const corner = { x: about.x + (x - about.x) * kept, y: about.y + (y - about.y) * kept };
    this.show({ ...corner, width: width * kept, height: height * kept });
  }

  pan(right, down) {
    const { x, y, width, height } = this.box;
    this.show({ x: x - right * this.metresPerPixel, y: y - down * this.metresPerPixel, width, height });
  }

  drag(right, down) {
    this.pan(right, down);
  }

  showStorey(storey) {
    for (const group of this.svg.querySelectorAll("[data-storey]")) {
      group.setAttribute("display", group.dataset.storey === storey ? "inline" : "none");
    }
  }

  showLayer(name, shown) {
    const group = this.svg.querySelector(`#${name}`);
    if (group) group.style.display = shown ? "" : "none";
  }

  showRoom(outline) {
    const { x, y, width, height } = outline.getBBox();
    this.svg.querySelector(".chosen")?.classList.remove("chosen");
    outline.classList.add("chosen");
    this.show({ x: x - 1, y: y - 1, width: width + 2, height: height + 2 });
  }
}
