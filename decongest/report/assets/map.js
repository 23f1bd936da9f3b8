// The network on a canvas, which copes with a hundred thousand branches.

const UNKNOWN = 65535;
const UNKNOWN_COLOUR = "#c4c9ce";
const LABELLED_BUSES = 60;
const LABELLED_TRANSFORMERS = 12;
const FRAME_MS = 120;

// A function from a value to its colour, in few enough shades that a map is drawn in few strokes.
function colourScale(stops) {
  const channels = stops.map(([, hex]) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const shades = stops.slice(1).map((_, stop) =>
    Array.from({ length: 13 }, (_, shade) => {
      const mixed = channels[stop].map((from, at) => Math.round(from + ((channels[stop + 1][at] - from) * shade) / 12));
      return `rgb(${mixed})`;
    }),
  );
  return (value) => {
    if (Number.isNaN(value)) return UNKNOWN_COLOUR;
    let stop = 0;
    while (stop < stops.length - 2 && value > stops[stop + 1][0]) stop++;
    const share = (value - stops[stop][0]) / (stops[stop + 1][0] - stops[stop][0]) || 0;
    return shades[stop][Math.round(12 * Math.min(Math.max(share, 0), 1))];
  };
}

function voltageStops([low, high]) {
  const middle = (low + high) / 2;
  const beyond = (high - low) / 8;
  return [
    [low - beyond, "#e5392f"], [low - 1e-5, "#e5392f"], [low, "#4b1d78"], [(low + middle) / 2, "#a684cc"],
    [middle, "#eef0f2"],
    [(high + middle) / 2, "#63b98c"], [high, "#0b5632"], [high + 1e-5, "#e5392f"], [high + beyond, "#e5392f"],
  ];
}

function drawLegend(element, stops, ticks) {
  const at = (value) => `${(100 * (value - stops[0][0])) / (stops.at(-1)[0] - stops[0][0])}%`;
  element.style.background = `linear-gradient(90deg, ${stops.map(([value, colour]) => `${colour} ${at(value)}`)})`;
  element.append(...ticks.map((tick) => make("span", "", String(Number(tick.toFixed(3))), { left: at(tick) })));
}

function contextOf(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

// For each bus or branch, the extreme over these frames and over its rows of this phase (-1 for all).
function extremes(part, count, stored, perUnit, frames, phase, pick) {
  const found = new Float64Array(count).fill(NaN);
  const rows = part.of_row.length;
  for (let frame = frames[0]; frame < frames[1]; frame++) {
    for (let row = 0; row < rows; row++) {
      const [value, at] = [stored[frame * rows + row], part.of_row[row]];
      if (value === UNKNOWN || at < 0 || (phase >= 0 && part.phase_of_row[row] !== phase)) continue;
      found[at] = Number.isNaN(found[at]) ? value / perUnit : pick(found[at], value / perUnit);
    }
  }
  return found;
}

class NetworkMap {
  constructor(element, data) {
    Object.assign(this, data, { element, find: (selector) => element.querySelector(selector) });
    this.canvas = this.find(".network");
    this.slider = this.find("[name=time]");
    this.whole = this.find("[name=whole]");
    this.slider.max = this.frames.length - 1;
    this.busCount = this.buses.houses.length;
    this.branchCount = this.branches.closed.length;
    this.transformers = [...this.branches.element.keys()].filter((at) => this.isTransformer(at));
    const [low, high] = this.voltage_band_pu;
    this.loadingColour = colourScale(this.loading_scale);
    this.voltageColour = colourScale(voltageStops(this.voltage_band_pu));
    drawLegend(this.find(".loading"), this.loading_scale, [0, 50, 80, 100, 150]);
    drawLegend(this.find(".voltage"), voltageStops(this.voltage_band_pu), [low, (low + high) / 2, high]);
    const rows = this.branches.of_row.length;
    this.peaks = Array.from(this.frames, (_, frame) => {
      const values = this.branches.loading.subarray(frame * rows, (frame + 1) * rows);
      return values.reduce((peak, value) => (value === UNKNOWN ? peak : Math.max(peak, value / 10)), -1);
    });
    this.peakFrame = this.frameOf(this.peak_step);
    this.listen();
    this.fit();
    this.goTo(this.peakFrame);
  }

  frameOf(step) {
    return this.frames.findLastIndex((first) => first <= step);
  }

  elementOf(branch) {
    return this.elements[this.branches.element[branch]];
  }

  isTransformer(branch) {
    return this.elementOf(branch).startsWith("trafo");
  }

  // The radius of a bus, in pixels.
  get size() {
    return Math.min(Math.max((75 / Math.sqrt(this.busCount)) * Math.sqrt(this.scale / this.fitted), 0.7), 6);
  }

  listen() {
    const actions = {
      play: () => this.play(!this.playing),
      earlier: () => this.goTo(this.frame - 1),
      later: () => this.goTo(this.frame + 1),
      peak: () => this.goTo(this.peakFrame),
      closer: () => this.zoom(1.6),
      further: () => this.zoom(1 / 1.6),
      fit: () => (this.fit(), this.draw()),
    };
    for (const [name, action] of Object.entries(actions)) this.find(`[data-do=${name}]`).onclick = action;
    this.slider.oninput = () => this.goTo(Number(this.slider.value));
    for (const input of this.element.querySelectorAll("[name=whole], [name=phase]")) input.onchange = () => this.update();
    this.find(".strip").onclick = ({ offsetX, target }) =>
      this.goTo(Math.floor((offsetX / target.clientWidth) * this.frames.length));
    document.addEventListener("show-step", ({ detail: step }) => {
      this.goTo(this.frameOf(step));
      this.element.scrollIntoView();
    });
    addEventListener("resize", actions.fit);
    this.canvas.onpointermove = (event) => {
      if (!event.buttons) return this.point(event.offsetX, event.offsetY);
      this.left += event.movementX;
      this.top += event.movementY;
      this.draw();
    };
    this.canvas.onpointerleave = () => (this.find(".tip").hidden = true);
    this.canvas.ondblclick = (event) => this.zoom(2, event.offsetX, event.offsetY);
    this.canvas.onwheel = (event) => {
      if (!event.ctrlKey) return; // The plain wheel scrolls the page.
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, event.offsetX, event.offsetY);
    };
  }

  play(on) {
    clearInterval(this.playing);
    const isLast = () => this.frame === this.frames.length - 1;
    if (on && isLast()) this.goTo(0);
    this.playing = on && setInterval(() => (isLast() ? this.play(false) : this.goTo(this.frame + 1)), FRAME_MS);
    this.find("[data-do=play]").textContent = on ? "Pause" : "Play";
  }

  goTo(frame) {
    this.slider.value = this.frame = Math.min(Math.max(frame, 0), this.frames.length - 1);
    this.whole.checked = false;
    this.update();
  }

  update() {
    const { buses, branches } = this;
    const frames = this.whole.checked ? [0, this.frames.length] : [this.frame, this.frame + 1];
    const phase = Number(this.find("[name=phase]")?.value ?? -1);
    this.loading = extremes(branches, this.branchCount, branches.loading, 10, frames, phase, Math.max);
    this.lowest = extremes(buses, this.busCount, buses.lowest, 1e4, frames, phase, Math.min);
    this.highest = extremes(buses, this.busCount, buses.highest ?? buses.lowest, 1e4, frames, phase, Math.max);
    const [first, stop] = [this.frames[frames[0]], this.frames[frames[1]] ?? clock.steps];
    this.closed = branches.closed.slice();
    for (const [step, branch, closed] of this.switching) if (step <= first) this.closed[branch] = closed;
    const peak = this.loading.reduce((peak, value) => (value > peak ? value : peak), -1);
    const when = stop - first > 1 ? `${timeText(first)} to ${timeText(stop)}` : timeText(first);
    const what = peak < 0 ? "the power flow failed" : `highest loading ${peak.toFixed(1)} %`;
    this.find("output").textContent = `${when} · ${what}`;
    this.draw();
  }

  fit() {
    const span = (axis) =>
      this.buses.places.reduce(
        ([low, high], value, at) => (at % 2 === axis ? [Math.min(low, value), Math.max(high, value)] : [low, high]),
        [Infinity, -Infinity],
      );
    const [[west, east], [south, north]] = [span(0), span(1)];
    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const scale = Math.min((width - 90) / (east - west), (height - 60) / (north - south));
    this.scale = this.fitted = Number.isFinite(scale) ? scale : 1;
    this.left = width / 2 - (this.scale * (west + east)) / 2;
    this.top = height / 2 + (this.scale * (south + north)) / 2;
    this.drawStrip();
  }

  zoom(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    this.scale *= factor;
    this.left = x + (this.left - x) * factor;
    this.top = y + (this.top - y) * factor;
    this.draw();
  }

  place(bus) {
    return [this.left + this.scale * this.buses.places[2 * bus], this.top - this.scale * this.buses.places[2 * bus + 1]];
  }

  ends(branch) {
    return [...this.place(this.branches.ends[2 * branch]), ...this.place(this.branches.ends[2 * branch + 1])];
  }

  middle(branch) {
    const [x0, y0, x1, y1] = this.ends(branch);
    // A transformer stands near its low-voltage bus, however far away the other one is drawn.
    const reach = this.isTransformer(branch) ? 10 * this.size : Infinity;
    const share = Math.min(0.5, reach / Math.hypot(x1 - x0, y1 - y0));
    return [x1 + share * (x0 - x1), y1 + share * (y0 - y1)];
  }

  drawStrip() {
    const strip = this.find(".strip");
    const context = contextOf(strip);
    const [width, height] = [strip.clientWidth / this.frames.length, strip.clientHeight];
    const top = Math.max(this.peaks[this.peakFrame], 100);
    for (const [frame, peak] of [...this.peaks.entries()].sort((one, other) => one[1] - other[1])) {
      context.fillStyle = this.loadingColour(peak < 0 ? NaN : peak);
      context.fillRect(frame * width, height, Math.max(width + 0.5, 1.5), -height * (peak < 0 ? 1 : peak / top));
    }
  }

  draw() {
    const context = contextOf(this.canvas);
    const { size } = this;
    context.lineCap = "round";
    this.drawBranches(context, size);
    this.drawBuses(context, size);
    for (const branch of this.transformers.toSorted((one, other) => this.loading[one] - this.loading[other])) {
      this.drawTransformer(context, branch, Math.max(2.2 * size, 2.5));
    }
    if (this.busCount <= LABELLED_BUSES) this.drawLabels(context, size);
  }

  drawLabels(context, size) {
    Object.assign(context, { font: "12px system-ui, sans-serif", textAlign: "left", fillStyle: "#5f6b76" });
    this.buses.names.forEach((name, bus) => {
      const [x, y] = this.place(bus);
      context.fillText(name.match(/\((.{1,8})\)$/)?.[1] ?? name.split(" ")[1], x + size + 1, y + size + 10);
    });
    Object.assign(context, { font: "600 12px system-ui, sans-serif", textAlign: "center", fillStyle: "#1d2730" });
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 3, lineJoin: "round" });
    this.loading.forEach((loading, branch) => {
      if (!(loading > 80) || this.isTransformer(branch)) return;
      const [x, y] = this.middle(branch);
      for (const paint of ["strokeText", "fillText"]) context[paint](`${loading.toFixed(0)} %`, x, y - size - 3);
    });
  }

  drawBranches(context, size) {
    const strokes = new Map();
    for (let branch = 0; branch < this.branchCount; branch++) {
      const isOneOfMany = this.transformers.length > LABELLED_TRANSFORMERS && this.isTransformer(branch);
      const loading = isOneOfMany ? 0 : this.loading[branch]; // Its symbol has the colour.
      const isOpen = !this.closed[branch] && !(loading > 1);
      const colour = isOpen ? "#7d8791" : this.loadingColour(loading);
      if (!strokes.has(colour)) strokes.set(colour, { path: new Path2D(), isOpen, loading: (!isOpen && loading) || 0 });
      const [x0, y0, x1, y1] = this.ends(branch);
      strokes.get(colour).path.moveTo(x0, y0);
      strokes.get(colour).path.lineTo(x1, y1);
    }
    for (const [colour, { path, isOpen, loading }] of [...strokes].sort((one, other) => one[1].loading - other[1].loading)) {
      context.setLineDash(isOpen ? [4, 5] : []);
      context.strokeStyle = colour;
      context.lineWidth = isOpen ? 1.2 : size * (loading > this.congested_percent ? 1.5 : 0.6 + loading / 160);
      context.stroke(path);
    }
    context.setLineDash([]);
  }

  drawBuses(context, size) {
    const middle = (this.voltage_band_pu[0] + this.voltage_band_pu[1]) / 2;
    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    context.strokeStyle = "#55616c";
    context.lineWidth = 0.6;
    for (let bus = 0; bus < this.busCount; bus++) {
      const [x, y] = this.place(bus);
      if (x < 0 || y < 0 || x > width || y > height) continue;
      const [low, high] = [this.lowest[bus], this.highest[bus]];
      context.fillStyle = this.voltageColour(middle - low > high - middle ? low : high);
      if (size < 1.5) {
        context.fillRect(x - size, y - size, 2 * size, 2 * size);
        continue;
      }
      context.beginPath();
      context.arc(x, y, size * (this.buses.houses[bus] ? 1 : 0.75), 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    }
    context.fillStyle = "#1d2730";
    for (const [x, y] of this.sources.map((bus) => this.place(bus))) context.fillRect(x - 6, y - 6, 12, 12);
  }

  drawTransformer(context, branch, radius) {
    const [x, y] = this.middle(branch);
    const loading = this.loading[branch];
    Object.assign(context, { fillStyle: this.loadingColour(loading), strokeStyle: "#1d2730", lineWidth: radius / 8 });
    for (const paint of ["fill", "stroke"]) {
      for (const side of [-0.5, 0.5]) {
        context.beginPath();
        context.arc(x + side * radius, y, radius, 0, 2 * Math.PI);
        context[paint]();
      }
    }
    if (this.transformers.length > LABELLED_TRANSFORMERS || Number.isNaN(loading)) return;
    Object.assign(context, { fillStyle: "#1d2730", font: "600 13px system-ui, sans-serif", textAlign: "center" });
    context.fillText(`${loading.toFixed(1)} %`, x, y - radius - 6);
  }

  point(x, y) {
    const nearest = (candidates, distance, reach) => {
      let best = -1;
      for (const at of candidates) if (distance(at) < reach) [best, reach] = [at, distance(at)];
      return best;
    };
    const from = ([otherX, otherY]) => Math.hypot(x - otherX, y - otherY);
    const fromBranch = (branch) => {
      const [x0, y0, x1, y1] = this.ends(branch);
      const along = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2 || 1);
      const share = Math.min(Math.max(along, 0), 1);
      return from([x0 + share * (x1 - x0), y0 + share * (y1 - y0)]);
    };
    let branch = nearest(this.transformers, (at) => from(this.middle(at)), 12);
    const bus = branch < 0 ? nearest(this.lowest.keys(), (at) => from(this.place(at)), 6) : -1;
    if (branch < 0 && bus < 0) branch = nearest(this.loading.keys(), fromBranch, 7);
    const tip = this.find(".tip");
    tip.hidden = bus < 0 && branch < 0;
    if (tip.hidden) return;
    tip.textContent = bus < 0 ? this.aboutBranch(branch) : this.aboutBus(bus);
    const left = Math.min(x + 14, this.canvas.clientWidth - tip.offsetWidth);
    Object.assign(tip.style, { left: `${left}px`, top: `${y + 16}px` });
  }

  aboutBranch(branch) {
    const name = this.branches.names?.[branch] ?? `${this.elementOf(branch)} ${this.branches.ids[branch]}`;
    const loading = this.loading[branch];
    if (!this.closed[branch] && !(loading > 1)) return `${name}\nopen`;
    return Number.isNaN(loading) ? name : `${name}\nloading ${loading.toFixed(1)} %`;
  }

  aboutBus(bus) {
    const name = this.buses.names?.[bus] ?? `bus ${this.buses.ids[bus]}`;
    const range = [...new Set([this.lowest[bus], this.highest[bus]].map((value) => value.toFixed(3)))].join(" to ");
    const houses = this.buses.houses[bus];
    const voltage = Number.isNaN(this.lowest[bus]) ? "no voltage" : `${range} pu`;
    return `${name}\n${voltage}${houses ? `, ${houses} ${houses > 1 ? "customers" : "customer"}` : ""}`;
  }
}

drawers.map = (element, data) => {
  element.map = new NetworkMap(element, data);
};
