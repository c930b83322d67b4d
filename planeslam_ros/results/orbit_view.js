// The 3D view: a camera that circles a target, with z up. It draws only when something has changed.
const FIELD_OF_VIEW = 35; // degrees, from top to bottom
const HOME = { yaw: 0.35, pitch: 0.95, stackedPitch: 0.55 }; // rad; storeys on top of each other are seen from the side
const MAX_PITCH = 1.55; // rad
const TURN_PER_PIXEL = 0.006; // rad
const MIN_DISTANCE = 0.5; // m
const MIN_HOME_DISTANCE = 4; // m
const FILL = 0.88; // of the picture, that the map takes when it is fitted
const SLOW_FRAME = 40; // ms; while frames take longer, fewer points and planes are drawn
const REST = 200; // ms without a change, after which all are drawn
const LEAST_SHARE = 1 / 16; // of them

class OrbitView {
  // Throws if the library or the browser cannot draw it.
  constructor(canvas, data) {
    const context = canvas.getContext("webgl2") ?? canvas.getContext("webgl");
    if (!context) throw new Error("this browser gives no WebGL");
    Object.assign(this, { canvas, data, share: 1, hidden: new Set(), shown: data.storeys });
    this.renderer = new THREE.WebGLRenderer({ canvas, context });
    this.renderer.setClearColor(data.inks.paper);
    this.camera = new THREE.PerspectiveCamera(FIELD_OF_VIEW);
    this.camera.up.set(0, 0, 1);
    this.target = new THREE.Vector3();
    const names = ["cut", "highest", "focal", "pixelRatio", "sparseness", "lift"];
    this.uniforms = Object.fromEntries(names.map((name) => [name, { value: 1 }]));
    this.uniforms.lift.value = 0.3 + 2 * data.storeys[0].points.spacing; // m, so that a path on the floor lies over it
    this.layers = data.storeys.map((storey) => layersOf(storey, data.inks, this.uniforms));
    this.scene = new THREE.Scene().add(...this.layers.flatMap(Object.values));
    this.renderer.compile(this.scene, this.camera);
    if (this.renderer.info.programs.some(({ program }) => !context.getProgramParameter(program, context.LINK_STATUS))) {
      throw new Error("the graphics driver refused its shaders");
    }
  }

  resize() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    this.uniforms.pixelRatio.value = Math.min(devicePixelRatio, 2);
    this.uniforms.focal.value = height / 2 / Math.tan((FIELD_OF_VIEW * Math.PI) / 360);
    this.renderer.setDrawingBufferSize(width, height, this.uniforms.pixelRatio.value);
    this.camera.aspect = width / height;
    if (this.isSteered) this.redraw();
    else this.fit();
  }

  // Of two sides, it takes the one from which the map is larger: a long map lies across a screen and along a phone.
  fit() {
    const places = this.shown.flatMap(({ fitted }) => rowsOf(fitted, 3).map((row) => new THREE.Vector3(...row)));
    this.pitch = this.shown.length > 1 ? HOME.stackedPitch : HOME.pitch;
    const sides = [0, Math.PI / 2].map((turn) => this.framed(places, this.shown[0].heading + HOME.yaw + turn));
    Object.assign(this, sides[sides[0].distance < 1.1 * sides[1].distance ? 0 : 1]);
    this.homeDistance = this.distance;
    this.isSteered = false;
    this.redraw();
  }

  // The target and the least distance that show all of these places. Each edge of the picture touches one of them.
  framed(places, yaw) {
    const [right, up, back] = this.axes(yaw);
    const slope = FILL * Math.tan((FIELD_OF_VIEW * Math.PI) / 360);
    const [across, upright] = [[right, slope * this.camera.aspect], [up, slope]].map(([axis, widening]) => {
      const [high, low] = [1, -1].map((way) =>
        places.reduce((most, place) => Math.max(most, way * place.dot(axis) + widening * place.dot(back)), -Infinity));
      return { middle: (high - low) / 2, depth: (high + low) / 2 / widening };
    });
    const eye = right.multiplyScalar(across.middle).addScaledVector(up, upright.middle)
      .addScaledVector(back, Math.max(across.depth, upright.depth));
    const distance = (eye.z - places.reduce((sum, place) => sum + place.z, 0) / places.length) / back.z;
    return { yaw, distance: Math.max(distance, MIN_HOME_DISTANCE), target: eye.addScaledVector(back, -distance) };
  }

  // The camera's right, up and back. At a yaw of zero it looks along y.
  axes(yaw = this.yaw) {
    const right = new THREE.Vector3(Math.cos(yaw), Math.sin(yaw), 0);
    const back = new THREE.Vector3(right.y, -right.x, 0).multiplyScalar(Math.cos(this.pitch)).setZ(Math.sin(this.pitch));
    return [right, back.clone().cross(right), back];
  }

  drag(right, down) {
    this.yaw -= right * TURN_PER_PIXEL;
    this.pitch = Math.min(Math.max(this.pitch + down * TURN_PER_PIXEL, -MAX_PITCH), MAX_PITCH);
    this.steered();
  }

  pan(right, down) {
    this.target.add(this.shiftFor(-right, -down));
    this.steered();
  }

  zoom(factor, pointer) {
    const kept = Math.min(Math.max(this.distance / factor, MIN_DISTANCE), 4 * this.homeDistance) / this.distance;
    if (pointer) {
      const { x, y, width, height } = this.canvas.getBoundingClientRect();
      const shift = this.shiftFor(pointer.clientX - x - width / 2, pointer.clientY - y - height / 2);
      this.target.addScaledVector(shift, 1 - kept);
    }
    this.distance *= kept;
    this.steered();
  }

  // From the target to what is so many pixels from it: at the target's height, unless that is seen nearly edge on.
  shiftFor(right, down) {
    const [across, up, back] = this.axes();
    const shift = across.multiplyScalar(right).addScaledVector(up, -down);
    shift.multiplyScalar(this.distance / this.uniforms.focal.value);
    const ray = shift.clone().addScaledVector(back, -this.distance);
    const isEdgeOn = (-ray.z * Math.sign(back.z)) / ray.length() < 0.2;
    return isEdgeOn ? shift : shift.addScaledVector(ray, -shift.z / ray.z);
  }

  // `storey` is an id, or "all". A view that was steered keeps its place, and rises or sinks to the storey.
  showStorey(storey) {
    const level = () => this.shown.reduce((sum, { floor }) => sum + floor, 0) / this.shown.length;
    const before = level();
    this.shown = storey === "all" ? this.data.storeys : [this.data.storeys[storey]];
    this.target.z += level() - before;
    if (this.isSteered) this.redraw();
    else this.fit();
  }

  showLayer(name, shown) {
    this.hidden[shown ? "delete" : "add"](name);
    this.redraw();
  }

  // Hides what is higher than this above its floor; null hides nothing.
  cutAt(height) {
    this.uniforms.cut.value = height ?? 1e9;
    this.uniforms.highest.value = Math.min(height ?? Infinity, this.data.highest);
    this.redraw();
  }

  steered() {
    this.isSteered = true;
    this.redraw();
  }

  // The frame after a drawing tells how long that took. If nothing more is asked for, all points are drawn at rest.
  redraw() {
    clearTimeout(this.restTimer);
    this.isStale = true;
    this.frame ??= requestAnimationFrame(() => this.drawIfStale());
  }

  drawIfStale() {
    this.frame = null;
    if (!this.isStale) {
      if (this.drawnShare < 1) this.restTimer = setTimeout(() => this.draw(1), REST);
      return;
    }
    this.isStale = false;
    const started = performance.now();
    this.draw(this.share);
    this.frame = requestAnimationFrame(() => {
      const taken = performance.now() - started;
      if (taken > SLOW_FRAME) this.share = Math.max(this.share / 2, LEAST_SHARE);
      else if (taken < SLOW_FRAME / 2) this.share = Math.min(this.share * 1.1, 1);
      this.drawIfStale();
    });
  }

  draw(share) {
    this.camera.position.copy(this.target).addScaledVector(this.axes()[2], this.distance);
    this.camera.lookAt(this.target);
    Object.assign(this.camera, { near: this.distance / 50, far: this.distance + 10 * this.homeDistance });
    this.camera.updateProjectionMatrix();
    this.layers.forEach((layers, storey) => {
      for (const [name, layer] of Object.entries(layers)) {
        layer.visible = this.shown.includes(this.data.storeys[storey]) && !this.hidden.has(name);
      }
      thin(layers, share);
    });
    this.uniforms.sparseness.value = share ** -0.25; // larger points close some of the gaps
    this.renderer.render(this.scene, this.camera);
    this.drawnShare = share;
  }
}
