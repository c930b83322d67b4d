// The 3D view's things, as three.js objects, from the data that page_scene.py writes. Units are metres, with z up.
const ELLIPSE_CORNERS = 48;
const PLANE_LIFT = 0.04; // m towards the side that was seen, so that a plane is not lost among its own points
const ARROW = { reach: 0.5, head: 0.16 }; // m

const POINT_SHADERS = {
  vertexShader: `
    attribute float height;
    uniform float cut, highest, heightStep, spacing, focal, pixelRatio, sparseness;
    varying vec3 ink;
    void main() {
      vec4 seen = modelViewMatrix * vec4(position, 1.0);
      float above = height * heightStep;
      gl_Position = above > cut ? vec4(2.0, 2.0, 2.0, 1.0) : projectionMatrix * seen;
      gl_PointSize = pixelRatio * sparseness * clamp(1.3 * spacing * focal / -seen.z, 1.6, 5.5);
      float light = abs(dot(normal, vec3(0.25, 0.62, 0.74)));
      #ifdef USE_COLOR
        ink = color * (0.8 + 0.2 * light);
      #else
        // Darkest at the top of what is shown, which outlines the rooms. A 2D laser's points are all there.
        float fall = clamp((highest - above) / max(highest, 1.0), 0.0, 1.0);
        vec3 wall = mix(vec3(0.4, 0.47, 0.6), vec3(0.84, 0.87, 0.92), fall);
        float isFloor = 1.0 - smoothstep(0.06, 0.2, above);
        ink = mix(wall * (0.76 + 0.36 * light), vec3(1.0), isFloor * smoothstep(0.3, 0.8, abs(normal.z)));
      #endif
    }`,
  fragmentShader: `
    varying vec3 ink;
    void main() { gl_FragColor = vec4(ink, 1.0); }`,
};

const PLANE_SHADERS = {
  vertexShader: `
    attribute float height;
    varying float above;
    void main() {
      above = height;
      gl_Position = projectionMatrix * modelViewMatrix * vec4(position, 1.0);
    }`,
  fragmentShader: `
    uniform float cut, opacity;
    uniform vec3 ink;
    varying float above;
    void main() {
      if (above > cut) discard;
      gl_FragColor = vec4(ink, opacity);
    }`,
};

// WebGL's own lines are one pixel wide. So a stroke is a rectangle on the screen, whose ends are rounded off.
const STROKE_SHADERS = {
  vertexShader: `
    attribute vec3 end;
    attribute vec2 corner;
    uniform float radius, focal, lift;
    varying vec3 within; // along the stroke and across it, in radii, and its length; times the depth
    varying float depth;
    void main() {
      vec3 a = (modelViewMatrix * vec4(position, 1.0)).xyz, b = (modelViewMatrix * vec4(end, 1.0)).xyz;
      const float nearest = -0.1;
      if (min(a.z, b.z) > nearest) { gl_Position = vec4(2.0, 2.0, 2.0, 1.0); return; }
      if (a.z > nearest) a = mix(a, b, (a.z - nearest) / (a.z - b.z));
      if (b.z > nearest) b = mix(b, a, (b.z - nearest) / (b.z - a.z));
      vec2 run = (b.xy / -b.z - a.xy / -a.z) * focal / radius;
      float span = length(run);
      vec2 along = span > 0.001 ? run / span : vec2(1.0, 0.0);
      vec3 seen = corner.x < 0.0 ? a : b;
      seen.xy += (corner.x * along + corner.y * vec2(-along.y, along.x)) * radius * -seen.z / focal;
      seen *= 1.0 - min(lift / length(seen), 0.5);
      depth = -seen.z;
      within = vec3(corner.x * (1.0 + span / 2.0), corner.y, span) * depth;
      gl_Position = projectionMatrix * vec4(seen, 1.0);
    }`,
  fragmentShader: `
    uniform float opacity;
    uniform vec3 ink;
    varying vec3 within;
    varying float depth;
    void main() {
      vec3 at = within / depth;
      float reach = length(vec2(max(abs(at.x) - at.z / 2.0, 0.0), at.y));
      if (reach > 1.0) discard;
      gl_FragColor = vec4(ink, opacity * (1.0 - smoothstep(0.65, 1.0, reach)));
    }`,
};

function unpacked(text, Kind = Float32Array) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Kind(bytes.buffer);
}

function rowsOf(text, width) {
  const values = unpacked(text);
  return Array.from({ length: values.length / width }, (_, row) => [...values.subarray(row * width, (row + 1) * width)]);
}

// `shared` holds the uniforms that the view sets for all things at once.
function shaded(shaders, shared, own, more = {}) {
  const uniforms = Object.fromEntries(Object.entries(own).map(([name, value]) => [name, { value }]));
  return new THREE.ShaderMaterial({ ...shaders, uniforms: { ...shared, ...uniforms }, ...more });
}

const TRANSLUCENT = { transparent: true, depthWrite: false };
const rgb = (ink) => [1, 3, 5].map((at) => parseInt(ink.slice(at, at + 2), 16) / 255);
const grouped = (things) => things.reduce((group, thing) => group.add(thing), new THREE.Group());

function pointsOf(data, shared) {
  const geometry = new THREE.BufferGeometry()
    .setAttribute("position", new THREE.BufferAttribute(unpacked(data.places, Int16Array), 3))
    .setAttribute("height", new THREE.BufferAttribute(unpacked(data.heights, Int16Array), 1))
    .setAttribute("normal", new THREE.BufferAttribute(unpacked(data.normals, Int8Array), 3, true));
  if (data.colours) geometry.setAttribute("color", new THREE.BufferAttribute(unpacked(data.colours, Uint8Array), 3, true));
  const own = { spacing: data.spacing, heightStep: data.heightStep };
  const points = new THREE.Points(geometry, shaded(POINT_SHADERS, shared, own, { vertexColors: Boolean(data.colours) }));
  points.position.fromArray(data.middle);
  points.scale.setScalar(data.step);
  return points;
}

// Each row is a centre, two semi-axes, a normal, and the centre's height above the floor.
function planesOf(rows, ink, shared) {
  const [places, heights, triangles, rims] = [[], [], [], []];
  for (const row of rows) {
    const first = heights.length;
    for (let k = 0; k < ELLIPSE_CORNERS; k++) {
      const angle = (2 * Math.PI * k) / ELLIPSE_CORNERS;
      const offset = [0, 1, 2].map((axis) => Math.cos(angle) * row[3 + axis] + Math.sin(angle) * row[6 + axis]);
      places.push(...offset.map((part, axis) => row[axis] + part + PLANE_LIFT * row[9 + axis]));
      heights.push(row[12] + offset[2]);
      rims.push(first + k, first + ((k + 1) % ELLIPSE_CORNERS));
      if (k > 1) triangles.push(first, first + k - 1, first + k);
    }
  }
  const [position, height] = [new THREE.Float32BufferAttribute(places, 3), new THREE.Float32BufferAttribute(heights, 1)];
  const shape = (corners) =>
    new THREE.BufferGeometry().setAttribute("position", position).setAttribute("height", height).setIndex(corners);
  const paint = (opacity, side) => shaded(PLANE_SHADERS, shared, { ink: rgb(ink), opacity }, { ...TRANSLUCENT, side });
  const planes = grouped([
    new THREE.Mesh(shape(triangles), paint(0.07, THREE.DoubleSide)),
    new THREE.LineSegments(shape(rims), paint(0.6, THREE.FrontSide)),
  ]);
  return Object.assign(planes, { userData: { count: rows.length } });
}

// Only this share of a storey's points and planes is drawn. The points stay evenly spread, and the largest planes stay.
function thin({ points, planes }, share) {
  points.geometry.setDrawRange(0, Math.ceil(share * points.geometry.attributes.position.count));
  const all = Math.max(planes.userData.count, 1);
  for (const { geometry } of planes.children) {
    geometry.setDrawRange(0, (geometry.index.count / all) * Math.ceil(share * all));
  }
}

// Each row is a start and an end. Strokes of a higher `order` lie on top. Where walls hide a stroke, it is faint.
function strokesOf(rows, ink, width, order, shared) {
  const atCorners = (values) => rows.flatMap((row) => Array(4).fill(values(row)).flat());
  const geometry = new THREE.BufferGeometry()
    .setAttribute("position", new THREE.Float32BufferAttribute(atCorners((row) => row.slice(0, 3)), 3))
    .setAttribute("end", new THREE.Float32BufferAttribute(atCorners((row) => row.slice(3)), 3))
    .setAttribute("corner", new THREE.Float32BufferAttribute(rows.flatMap(() => [-1, -1, 1, -1, 1, 1, -1, 1]), 2))
    .setIndex(rows.flatMap((_, row) => [0, 1, 2, 0, 2, 3].map((corner) => 4 * row + corner)));
  return grouped([[1, THREE.LessEqualDepth], [0.45, THREE.GreaterDepth]].map(([opacity, depthFunc]) => {
    const own = { ink: rgb(ink), radius: width / 2, opacity };
    const mesh = new THREE.Mesh(geometry, shaded(STROKE_SHADERS, shared, own, { ...TRANSLUCENT, depthFunc }));
    return Object.assign(mesh, { renderOrder: order });
  }));
}

// The strokes of an arrow with two heads, from a row of a place and an axis.
function arrowOf(row) {
  const [place, axis] = [0, 3].map((at) => new THREE.Vector3().fromArray(row, at));
  const side = (Math.abs(axis.z) < 0.9 ? new THREE.Vector3(0, 0, 1) : new THREE.Vector3(1, 0, 0)).cross(axis).normalize();
  const at = (along, across) => place.clone().addScaledVector(axis, along).addScaledVector(side, across).toArray();
  const barbs = [-1, 1].flatMap((way) => [-1, 1].map((hand) =>
    [...at(way * ARROW.reach, 0), ...at(way * (ARROW.reach - ARROW.head), hand * ARROW.head)]));
  return [[...at(-ARROW.reach, 0), ...at(ARROW.reach, 0)], ...barbs];
}

// A storey's things, by the name of their layer.
function layersOf(storey, inks, shared) {
  const dot = (place) => [...place, ...place];
  const loops = rowsOf(storey.loops, 6);
  const layers = {
    points: pointsOf(storey.points, shared),
    planes: planesOf(rowsOf(storey.planes, 13), inks.plane, shared),
    loops: grouped([
      strokesOf(loops, inks.loop, 2, 1, shared),
      strokesOf(loops.map((row) => dot(row.slice(3))), inks.loop, 9, 7, shared),
    ]),
    path: grouped([
      ...storey.path.map((steps, style) => strokesOf(rowsOf(steps, 6), inks.path[style], 5, 2 + style, shared)),
      strokesOf(rowsOf(storey.start, 3).map(dot), inks.wall, 13, 8, shared),
    ]),
    free: strokesOf(rowsOf(storey.free, 6).flatMap(arrowOf), inks.wall, 2, 9, shared),
  };
  // The shaders move the vertices, so three.js cannot know what is out of sight.
  for (const layer of Object.values(layers)) layer.traverse((thing) => { thing.frustumCulled = false; });
  return layers;
}
