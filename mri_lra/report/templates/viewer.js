// The slice viewer. All that it shows follows from `state`: controls change that, and `draw`
// then sets the pictures and every control from it.

const FEWEST_VOXELS = 8; // across a panel, at the highest zoom
const MARK_VOXELS = 48; // across a panel, when it goes to a place
const SLAB_SLICES = 5; // until the user types another thickness
const NOISE_MAP_STEPS = 250;
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const short = (value) => String(Number(value.toPrecision(4)));

class SliceViewer {
  constructor(root) {
    this.root = root;
    this.data = JSON.parse(this.one("script").textContent);
    this.frames = new Map();
    for (const [volume, slice, layers] of this.data.frames) {
      if (!this.frames.has(volume)) this.frames.set(volume, new Map());
      this.frames.get(volume).set(slice, layers);
    }
    const [volume, slice] = this.data.frames[0];
    this.state = {
      volume, slice, third: null, zoom: 1, x: 0.5, y: 0.5, window: null, cursor: null, mark: -1,
      flipped: false, large: false, rois: true, marks: false,
      projection: "slice", thickness: Math.min(SLAB_SLICES, this.data.slices),
    };
    this.unpacked = new Map();
    this.hasWheel = false;
    this.noiseColours = palette(this.data.noiseColours);
  }

  one(selector) { return this.root.querySelector(selector); }
  all(selector) { return [...this.root.querySelectorAll(selector)]; }
  control(name) { return this.one(`[name=${name}]`); }
  slices(volume = this.state.volume) { return [...this.frames.get(volume).keys()].sort((a, b) => a - b); }
  get window() { return this.state.window ?? this.data.windows[this.state.volume]; }
  get mostZoom() { return Math.max(2, Math.max(this.data.columns, this.data.rows) / FEWEST_VOXELS); }
  get slab() { return findSlab(this.state, this.slices(), this.data.slices); }
  get projected() { return this.state.projection in PROJECTIONS; }

  // The last panel is the user's choice, or else the first that has a picture of this volume.
  get third() {
    const { third, volume, slice } = this.state;
    const offered = [...(this.control("third")?.options ?? [])].map((option) => option.value);
    if (offered.includes(third)) return third;
    return offered.find((name) => name !== "difference" || this.frames.get(volume).get(slice).difference) ?? offered[0];
  }

  set(changes) {
    const state = { ...this.state, ...changes };
    if (!this.frames.has(state.volume)) state.volume = this.state.volume;
    const distance = (slice) => Math.abs(slice - state.slice);
    state.slice = this.slices(state.volume).reduce((a, b) => (distance(b) < distance(a) ? b : a));
    state.thickness = clamp(Math.round(state.thickness), 1, this.data.slices);
    state.flipped &&= Boolean(this.control("flipped"));
    state.zoom = clamp(state.zoom, 1, this.mostZoom);
    const margin = 0.5 / state.zoom;
    for (const axis of ["x", "y"]) state[axis] = clamp(state[axis], margin, 1 - margin);
    this.state = state;
    this.root.dispatchEvent(new Event("viewchange", { bubbles: true }));
    return this.draw();
  }

  // Undefined beyond the first and the last slice.
  nextSlice(by) {
    const slices = this.slices();
    return slices[slices.indexOf(this.state.slice) + by];
  }

  stepSlice(by) { this.set({ slice: this.nextSlice(by) ?? this.state.slice }); }

  stepMark(by) {
    const { marks } = this.data;
    if (!marks.length) return;
    const mark = (Math.max(this.state.mark, by > 0 ? -1 : 0) + by + marks.length) % marks.length;
    this.goTo(marks[mark], { mark, marks: true });
  }

  // A projection could hide the place, so the slice itself is shown.
  goTo([volume, slice, column, row], changes) {
    const { columns, rows } = this.data;
    const zoom = Math.max(this.state.zoom, Math.max(columns, rows) / MARK_VOXELS);
    const [x, y] = [(column + 0.5) / columns, (row + 0.5) / rows];
    this.set({ ...changes, volume, slice, zoom, x, y, cursor: [column, row], projection: "slice" });
  }

  // `about` is the point that stays where it is, in shares of the slice.
  zoomBy(factor, about = this.state) {
    const { x, y, zoom: before } = this.state;
    const zoom = clamp(before * factor, 1, this.mostZoom);
    const kept = before / zoom;
    this.set({ zoom, x: about.x + (x - about.x) * kept, y: about.y + (y - about.y) * kept });
  }

  // The least zoom at which every voxel has a whole number of the screen's pixels.
  voxelForVoxel() {
    const box = this.one(".frame").getBoundingClientRect();
    const pixels = Math.min(box.width / this.data.columns, box.height / this.data.rows) * devicePixelRatio;
    this.set({ zoom: Math.ceil(pixels) / pixels });
  }

  // In shares of a panel.
  pan(right, down) {
    const { x, y, zoom } = this.state;
    this.set({ x: x + right / zoom, y: y + down / zoom });
  }

  setWindow(level, width) {
    const usable = Number.isFinite(level) && width > 0;
    this.set(usable ? { window: { low: level - width / 2, high: level + width / 2 } } : {});
  }

  adjustWindow(shift, factor) {
    const { low, high } = this.window;
    const width = Math.max((high - low) * factor, this.data.step);
    this.setWindow((low + high) / 2 + shift * (high - low), width);
  }

  // The slab's slices are kept, so that moving it by one unpacks only one more.
  async load({ volume, slice, projection }, held) {
    this.unpacked = new Map(held.map((index) => {
      const layers = this.frames.get(volume).get(index);
      return [layers, this.unpacked.get(layers) ?? unpackSlice(this.data, layers, this.data.overlays[index])];
    }));
    const slab = await Promise.all(this.unpacked.values());
    return project(slab[held.indexOf(slice)], slab, projection);
  }

  async draw() {
    this.drawControls();
    const { volume, slice, projection } = this.state;
    const { held } = this.slab;
    const key = [volume, slice, projection, held].join();
    if (this.loading?.key !== key) this.loading = { key, values: this.load(this.state, held) };
    this.root.ariaBusy = "true";
    const values = await this.loading.values;
    if (this.loading.key !== key) return; // a later slice has been asked for
    for (const figure of this.all("figure[data-panel]")) this.drawPanel(figure, values);
    this.drawValues(values);
    this.root.ariaBusy = "false";
  }

  drawControls() {
    const { state, data } = this;
    const { low, high } = this.window;
    const values = {
      slice: this.slices().indexOf(state.slice), volume: `${this.root.id} ${state.volume}`,
      level: short((low + high) / 2), width: short(high - low), third: this.third,
      projection: state.projection, thickness: state.thickness,
    };
    if (this.control("slice")) {
      this.control("slice").max = this.slices().length - 1;
      this.control("slice").ariaValueText = `slice ${state.slice}`;
    }
    for (const [name, value] of Object.entries(values)) {
      const control = this.control(name);
      const editing = control?.type === "number" && control === document.activeElement;
      if (control && !editing) control.value = value;
    }
    for (const name of ["flipped", "large", "rois", "marks"]) {
      if (this.control(name)) this.control(name).checked = state[name];
      this.root.classList.toggle(name, state[name]);
    }
    const texts = {
      index: state.slice,
      caption: (data.captioned.includes(state.volume) && data.captions[state.slice]) || "",
      zoom: `${state.zoom.toFixed(1)}×`,
      chosen: this.control("volume")?.selectedOptions[0].textContent,
      mark: state.mark < 0 ? "" : `${state.mark + 1} of `,
      slab: this.projected ? slabWords(this.slab) : "",
    };
    for (const [name, text] of Object.entries(texts)) {
      if (this.one(`.${name}`)) this.one(`.${name}`).textContent = text;
    }
    this.one(".slab")?.classList.toggle("partial", this.slab.partial);
    for (const figure of this.all("figure.third")) {
      figure.classList.toggle("spare", figure.dataset.panel !== values.third);
    }
    // The panels are linked because these three place every one of them.
    for (const name of ["zoom", "x", "y"]) this.root.style.setProperty(`--${name}`, state[name]);
  }

  // The layer that a panel shows now, its values at both ends of the scale, and its caption.
  describe(panel) {
    const { data, state } = this;
    const { low, high } = this.window;
    if (panel === "before" || panel === "after") {
      const layer = state.flipped ? { before: "after", after: "before" }[panel] : panel;
      const title = !this.control("flipped") ? "Scan" : layer === "before" ? "Before" : "After";
      return { layer, low, high, title, scale: `${short(low)} to ${short(high)}` };
    }
    if (panel === "noise") {
      const top = NOISE_MAP_STEPS * data.noiseStep;
      const scale = short(top * (data.volumeScales[state.volume] ?? 1));
      return { layer: panel, low: 0, high: top, scale };
    }
    const reach = {
      residual: (high - low) / 2,
      amplified: data.windows[state.volume].reach,
      difference: data.differenceReach,
    }[panel];
    const layer = panel === "difference" ? panel : "residual";
    return { layer, low: -reach, high: reach, scale: `±${short(reach)}` };
  }

  projectionWords(layer) {
    if (!this.projected) return "";
    const { projection } = this.state;
    return { before: projection, after: projection, residual: "Residual of projections" }[layer] ?? "One slice";
  }

  drawPanel(figure, values) {
    const { layer, low, high, title, scale } = this.describe(figure.dataset.panel);
    const [step, colours] = layer === "noise" ? [this.data.noiseStep, this.noiseColours] : [this.data.step];
    const painted = [this.loading.key, layer, low, high].join();
    if (figure.painted !== painted) {
      figure.painted = painted;
      paint(figure.querySelector("canvas"), values[layer], low / step, high / step, colours);
      if (title) figure.querySelector("figcaption b").textContent = title;
      figure.querySelector(".label").textContent = [title, this.projectionWords(layer)].filter(Boolean).join(" · ");
      const missing = `only for volume ${this.data.frames[0][0]}`;
      figure.querySelector(".scale").textContent = values[layer] ? scale : missing;
      this.drawOutlines(figure, values.outlines);
    }
    const { volume, slice, cursor } = this.state;
    const rings = this.data.marks.filter((mark) => mark[0] === volume && mark[1] === slice);
    const ring = ([, , column, row]) => `M${column - 3.5} ${row + 0.5}a4 4 0 1 0 8 0a4 4 0 1 0-8 0`;
    figure.querySelector(".rings").setAttribute("d", rings.map(ring).join(""));
    figure.querySelector(".cursor").setAttribute("d", cursor ? `M${cursor.join(" ")}h1v1h-1z` : "");
  }

  drawOutlines(figure, outlines) {
    for (const part of figure.querySelectorAll("[data-roi]")) {
      const [path, column, row] = outlines[part.dataset.roi] ?? [""];
      if (part.tagName === "path") {
        part.setAttribute("d", path);
        continue;
      }
      part.hidden = !path;
      part.style.left = `${(100 * column) / this.data.columns}%`;
      part.style.top = `${(100 * row) / this.data.rows}%`;
      part.classList.toggle("below", row < 0.06 * this.data.rows);
      part.classList.toggle("leftward", column > 0.8 * this.data.columns);
    }
  }

  drawValues(values) {
    const { columns, rows, steps, axes, step, noiseShape, noiseStep, volumeScales } = this.data;
    const { cursor, slice, volume } = this.state;
    if (!cursor) {
      this.one(".values").textContent = "Point at a voxel to read its values.";
      return;
    }
    const [column, row] = cursor;
    const voxel = [];
    voxel[axes[0]] = steps[0] > 0 ? column : columns - 1 - column;
    voxel[axes[1]] = steps[1] > 0 ? row : rows - 1 - row;
    voxel[axes[2]] = slice;
    const parts = [`Voxel [${voxel.join(", ")}]${this.projected ? `, slab's ${this.state.projection}` : ""}`];
    for (const layer of ["before", "after", "residual", "difference"].filter((name) => values[name])) {
      const value = Number((values[layer][row * columns + column] * step).toPrecision(10));
      parts.push(`${layer === "before" && !values.after ? "value" : layer} ${value}`);
    }
    if (values.noise) {
      const [down, across] = [row / rows, column / columns].map((at, n) => Math.floor(at * noiseShape[n]));
      const sigma = values.noise[down * noiseShape[1] + across] * noiseStep * (volumeScales[volume] ?? 1);
      parts.push(`noise map ${Number(sigma.toPrecision(2))}`);
    }
    this.one(".values").textContent = parts.join(" · ");
  }
}
