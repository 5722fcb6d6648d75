// Connect each viewer to its controls, the pointer and the keyboard.

const ZOOM_STEP = 1.5;
const WHEEL_PIXELS = 40; // for one slice: less than a mouse's notch, and many of a touchpad's events
const viewers = new Map();

const ACTIONS = {
  zoomIn: (viewer) => viewer.zoomBy(ZOOM_STEP),
  zoomOut: (viewer) => viewer.zoomBy(1 / ZOOM_STEP),
  voxels: (viewer) => viewer.voxelForVoxel(),
  reset: (viewer) => viewer.set({ zoom: 1, window: null, flipped: false }),
  nextMark: (viewer) => viewer.stepMark(1),
  previousMark: (viewer) => viewer.stepMark(-1),
};
const toggle = (name) => (viewer) => viewer.control(name) && viewer.set({ [name]: !viewer.state[name] });
const KEYS = {
  arrowright: (viewer) => viewer.stepSlice(1),
  arrowup: (viewer) => viewer.stepSlice(1),
  arrowleft: (viewer) => viewer.stepSlice(-1),
  arrowdown: (viewer) => viewer.stepSlice(-1),
  ".": (viewer) => stepVolume(viewer, 1),
  ",": (viewer) => stepVolume(viewer, -1),
  "+": ACTIONS.zoomIn, "=": ACTIONS.zoomIn, "-": ACTIONS.zoomOut, 1: ACTIONS.voxels, 0: ACTIONS.reset,
  n: ACTIONS.nextMark, p: ACTIONS.previousMark,
  f: toggle("flipped"), l: toggle("large"), r: toggle("rois"), m: toggle("marks"),
  w: (viewer) => viewer.adjustWindow(0.05, 1),
  s: (viewer) => viewer.adjustWindow(-0.05, 1),
  d: (viewer) => viewer.adjustWindow(0, 1.15),
  a: (viewer) => viewer.adjustWindow(0, 1 / 1.15),
};
const PANS = { arrowright: [1, 0], arrowleft: [-1, 0], arrowdown: [0, 1], arrowup: [0, -1] };

// An echo that is another stack has its own viewer, which takes this one's view and place.
function chooseVolume(viewer, choice) {
  const [id, volume] = choice.split(" ");
  const other = viewers.get(id);
  if (other === viewer) {
    viewer.set({ volume: Number(volume) });
    return;
  }
  const onSelector = document.activeElement === viewer.control("volume");
  other.set({ ...viewer.state, volume: Number(volume), mark: other.state.mark });
  other.hasWheel = viewer.hasWheel;
  viewer.draw();
  const top = (shown) => shown.one(".panels").getBoundingClientRect().top;
  scrollBy(0, top(other) - top(viewer));
  (onSelector ? other.control("volume") : other.one(".panels")).focus({ preventScroll: true });
}

function stepVolume(viewer, by) {
  const options = [...(viewer.control("volume")?.options ?? [])].filter((option) => !option.disabled);
  const next = options[options.findIndex((option) => option.selected) + by];
  if (next) chooseVolume(viewer, next.value);
}

function connectControls(viewer) {
  viewer.root.addEventListener("input", ({ target }) => {
    if (target.type === "checkbox") viewer.set({ [target.name]: target.checked });
    if (target.name === "slice") viewer.set({ slice: viewer.slices()[target.valueAsNumber] });
    if (["third", "projection"].includes(target.name)) viewer.set({ [target.name]: target.value });
    if (target.name === "volume") chooseVolume(viewer, target.value);
  });
  viewer.root.addEventListener("change", ({ target }) => {
    if (target.name === "thickness") viewer.set({ thickness: target.valueAsNumber || viewer.state.thickness });
    if (!["level", "width"].includes(target.name)) return;
    viewer.setWindow(viewer.control("level").valueAsNumber, viewer.control("width").valueAsNumber);
  });
  // A field that is left with an unusable number goes back to the one in force.
  viewer.root.addEventListener("focusout", ({ target }) => target.type === "number" && viewer.draw());
  viewer.one(".panels").addEventListener("pointerleave", () => { viewer.hasWheel = false; });
  viewer.root.addEventListener("click", ({ target }) => ACTIONS[target.dataset.action]?.(viewer));
}

function connectPointer(viewer, frame) {
  const panels = viewer.one(".panels");
  const pointedAt = (event) => {
    const box = frame.querySelector(".picture").getBoundingClientRect();
    return { x: (event.clientX - box.left) / box.width, y: (event.clientY - box.top) / box.height };
  };
  const read = (event) => {
    const { x, y } = pointedAt(event);
    const { columns, rows } = viewer.data;
    const cursor = [clamp(Math.floor(x * columns), 0, columns - 1), clamp(Math.floor(y * rows), 0, rows - 1)];
    viewer.set({ cursor });
  };
  let held = null;
  frame.addEventListener("pointerdown", (event) => {
    held = event;
    viewer.hasWheel = true;
    frame.setPointerCapture(event.pointerId);
    panels.focus({ preventScroll: true });
    read(event);
  });
  frame.addEventListener("lostpointercapture", () => { held = null; });
  frame.addEventListener("pointermove", (event) => {
    if (!held) return read(event);
    const right = (event.clientX - held.clientX) / frame.clientWidth;
    const down = (event.clientY - held.clientY) / frame.clientHeight;
    if (event.shiftKey || event.buttons === 2) viewer.adjustWindow(down, 4 ** right);
    else viewer.pan(-right, -down);
    held = event;
  });
  frame.addEventListener("contextmenu", (event) => event.preventDefault());
  frame.addEventListener("dblclick", (event) => viewer.zoomBy(2, pointedAt(event)));
  // The wheel scrolls the page, unless the pictures were clicked and have a slice to go to.
  let rolled = 0;
  frame.addEventListener("wheel", (event) => {
    const by = Math.sign(event.deltaY);
    if (event.ctrlKey) {
      event.preventDefault();
      viewer.zoomBy(1.2 ** -by, pointedAt(event));
    } else if (viewer.hasWheel && by && viewer.nextSlice(by) !== undefined) {
      event.preventDefault();
      rolled += event.deltaY;
      if (Math.abs(rolled) < WHEEL_PIXELS) return;
      rolled = 0;
      viewer.stepSlice(by);
    }
  }, { passive: false });
}

// A link with `data-focus` names a viewer, and leads to the place that this viewer was given.
function followFocus(event) {
  const viewer = viewers.get(event.target.closest("[data-focus]")?.dataset.focus);
  if (!viewer) return;
  event.preventDefault();
  if (viewer.data.focus) viewer.goTo(viewer.data.focus);
  viewer.root.scrollIntoView();
  viewer.one(".panels").focus({ preventScroll: true });
}

// Keys go to the viewer that has the focus, or else to the one under the pointer.
function onKey(event) {
  const root = event.target.closest(".viewer") ?? document.querySelector(".viewer:hover");
  const key = event.key.toLowerCase();
  if (!root || event.ctrlKey || event.metaKey || event.altKey || !Object.hasOwn(KEYS, key)) return;
  if (event.target.type === "number" || (event.target.tagName === "SELECT" && key in PANS)) return;
  event.preventDefault();
  const viewer = viewers.get(root.id);
  if (!(event.shiftKey && key in PANS)) {
    KEYS[key](viewer);
    return;
  }
  viewer.pan(...PANS[key].map((step) => step / 10));
  const { x, y } = viewer.state;
  viewer.set({ cursor: [Math.floor(x * viewer.data.columns), Math.floor(y * viewer.data.rows)] });
}

function markCurrentStack() {
  const links = [...document.querySelectorAll("nav a[href^='#stack']")];
  const reached = (link) => document.querySelector(link.hash).getBoundingClientRect().top < innerHeight / 2;
  const current = links.findLast(reached);
  for (const link of links) link.ariaCurrent = link === current ? "location" : null;
}

for (const root of document.querySelectorAll(".viewer")) {
  const viewer = new SliceViewer(root);
  viewers.set(root.id, viewer);
  connectControls(viewer);
  for (const frame of viewer.all(".frame")) connectPointer(viewer, frame);
}
const remembered = recall() ?? {};
for (const [id, viewer] of viewers) viewer.set(remembered[id]);
markCurrentStack();
addEventListener("keydown", onKey);
addEventListener("click", followFocus);
addEventListener("scroll", markCurrentStack);
addEventListener("pageshow", () => viewers.forEach((viewer) => viewer.draw()));
addEventListener("viewchange", () => {
  remember(Object.fromEntries([...viewers].map(([id, viewer]) => [id, viewer.state])));
});
