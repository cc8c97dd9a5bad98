"use strict";
// An entry's figures are drawn when it is first opened, so that a thousand closed ones cost little.
// Text only ever enters the page through textContent.

const MOST_ZOOM = 32;
const PAN_STEP = 0.1;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function add(parent, tag, text = "", attributes = {}) {
  const space = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const child = parent.appendChild(document.createElementNS(space, tag));
  child.textContent = text;
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  return child;
}

function viewer(figures) {
  const root = document.getElementById("viewer").content.firstElementChild.cloneNode(true);
  const find = (selector) => root.querySelector(selector);
  const slider = find("input");
  const compare = find(".compare");
  let zoom = 1, x = 0, y = 0; // the picture's corner, as a share of the stage

  function place() {
    x = clamp(x, 1 - zoom, 0);
    y = clamp(y, 1 - zoom, 0);
    const state = { zoom, x, y, split: `${slider.value}%` };
    for (const [name, value] of Object.entries(state)) root.style.setProperty(`--${name}`, value);
    root.classList.toggle("zoomed", zoom > 1);
    root.classList.toggle("magnified", zoom * compare.clientWidth > 2 * find(".after").naturalWidth);
    find(".zoom output").textContent = `${+zoom.toFixed(1)}×`;
  }

  function zoomBy(factor, [across, down] = [0.5, 0.5]) {
    const ratio = clamp(zoom * factor, 1, MOST_ZOOM) / zoom;
    [zoom, x, y] = [zoom * ratio, across - (across - x) * ratio, down - (down - y) * ratio];
    place();
  }

  function pan(across, down) {
    [x, y] = [x + across, y + down];
    place();
  }

  function split(percent) {
    slider.value = percent;
    place();
  }

  function show(view, button) {
    for (const other of find(".views").children) other.setAttribute("aria-pressed", other === button);
    for (const name of ["before", "after", "residual"]) if (view[name]) find(`.${name}`).src = view[name];
    find(".misfit").hidden = !view.residual;
    find("figcaption").textContent = `${view.caption}. Both sides: ${figures.stretch}.`;
    root.style.setProperty("--aspect", view.aspect);
    zoomBy(0);
  }

  for (const stage of root.querySelectorAll(".stage")) {
    const at = (event) => {
      const box = stage.getBoundingClientRect();
      return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
    };
    let drag = null;
    stage.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      const splits = stage === compare && (zoom === 1 || event.target.matches(".divider"));
      drag = { splits, from: at(event) };
      stage.setPointerCapture(event.pointerId);
    });
    stage.addEventListener("pointermove", (event) => {
      if (!drag) return;
      const to = at(event);
      if (drag.splits) split(100 * to[0]);
      else pan(to[0] - drag.from[0], to[1] - drag.from[1]);
      drag.from = to;
    });
    stage.addEventListener("lostpointercapture", (event) => {
      if (event.target === stage) drag = null;
    });
    stage.addEventListener("dblclick", (event) => zoomBy(event.shiftKey ? 0.5 : 2, at(event)));
    stage.addEventListener("wheel", (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // the wheel alone scrolls the page
      event.preventDefault();
      zoomBy(2 ** clamp(-event.deltaY / 100, -1, 1), at(event));
    }, { passive: false });
  }

  compare.addEventListener("keydown", (event) => {
    const sideways = (sign) => (zoom > 1 ? pan(-sign * PAN_STEP, 0) : split(+slider.value + 5 * sign));
    const action = {
      "+": () => zoomBy(2),
      "=": () => zoomBy(2),
      "-": () => zoomBy(0.5),
      0: () => zoomBy(0),
      ArrowLeft: () => sideways(-1),
      ArrowRight: () => sideways(1),
      ArrowUp: zoom > 1 && (() => pan(0, PAN_STEP)),
      ArrowDown: zoom > 1 && (() => pan(0, -PAN_STEP)),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
  slider.addEventListener("input", place);
  find(".after").addEventListener("load", place);
  for (const [name, factor] of [["in", 2], ["out", 0.5], ["fit", 0]]) {
    find(`.${name}`).addEventListener("click", () => zoomBy(factor));
  }
  const buttons = figures.views.map((view) => {
    const button = add(find(".views"), "button", view.label, { type: "button" });
    button.hidden = figures.views.length === 1;
    button.addEventListener("click", () => show(view, button));
    return button;
  });
  show(figures.views[0], buttons[0]);
  return root;
}

// An axis over these values: its ticks, and each value's share of its length.
function axis(values, { log = false, whole = false } = {}) {
  const scaled = log ? Math.log10 : (value) => value;
  let low = Math.min(...values.map(scaled)), high = Math.max(...values.map(scaled));
  if (high === low) high += Math.abs(high) || 1;
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const round = power * [1, 2, 5, 10].find((n) => n * power >= rough * 0.999);
  const step = log || whole ? Math.max(round, 1) : round;
  [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  const ticks = Array.from({ length: Math.round((high - low) / step) + 1 }, (_, i) => low + i * step);
  return {
    ticks: ticks.map((tick) => (log ? 10 ** tick : tick)),
    share: (value) => (scaled(value) - low) / (high - low),
  };
}

function tickLabel(value) {
  const short = +value.toPrecision(6), size = Math.abs(short);
  return size && (size < 1e-3 || size >= 1e5) ? short.toExponential().replace("+", "") : String(short);
}

function captioned(parent, kind, title, caption, draw) {
  const figure = add(parent, "figure", "", { class: kind });
  draw(figure);
  const words = add(figure, "figcaption");
  add(words, "b", `${title}. `);
  words.append(caption);
}

// Each of the series has a colour, and [x, y] points as `dots` and as a `line`.
function chart(figure, series, across, down) {
  const svg = add(figure, "svg", "", { viewBox: "0 0 300 200", role: "img" });
  svg.setAttribute("aria-label", `${down.name} against ${across.name}`);
  const points = series.flatMap(({ dots, line }) => [...dots, ...line]);
  const xs = axis(points.map(([x]) => x), across);
  const ys = axis([...points.map(([, y]) => y), ...(down.fromZero ? [0] : [])], down);
  const px = (x) => 56 + 224 * xs.share(x), py = (y) => 166 - 158 * ys.share(y);
  for (const tick of xs.ticks) {
    add(svg, "line", "", { x1: px(tick), x2: px(tick), y1: 8, y2: 166 });
    add(svg, "text", tickLabel(tick), { x: px(tick), y: 180, "text-anchor": "middle" });
  }
  for (const tick of ys.ticks) {
    add(svg, "line", "", { x1: 56, x2: 280, y1: py(tick), y2: py(tick) });
    add(svg, "text", tickLabel(tick), { x: 52, y: py(tick) + 4, "text-anchor": "end" });
  }
  add(svg, "text", across.name, { x: 168, y: 196, "text-anchor": "middle" });
  add(svg, "text", down.name, { transform: "translate(10 87) rotate(-90)", "text-anchor": "middle" });
  for (const { colour, dots, line } of series) {
    const group = add(svg, "g");
    group.style.color = `var(--${colour})`;
    add(group, "polyline", "", { points: line.map(([x, y]) => `${px(x)},${py(y)}`).join(" ") });
    for (const [x, y] of dots) add(group, "circle", "", { cx: px(x), cy: py(y), r: 2.5 });
  }
}

function charts(figures) {
  const root = document.createElement("div");
  root.className = "charts";
  if (figures.views) {
    const { image, caption } = figures.kernel ?? { caption: "No blur was removed" };
    captioned(root, "kernel", "Kernel", `${caption}.`, (figure) => {
      if (image) add(figure, "img", "", { src: image, alt: "The kernel" });
    });
  }
  const fits = (figures.noise ?? []).filter(({ points }) => points.length).map(({ colour, points }) => ({
    colour,
    dots: points.map(([level, measured]) => [level, measured]),
    line: points.map(([level, , model]) => [level, model]),
  }));
  if (fits.length) {
    const caption = "Dots are the residual's variance in the plane shown, and the line is the model's, " +
      "in the file's units. Dots lie lower where the result keeps some of the noise, or values are clipped; above the line, the model misses something.";
    captioned(root, "noise", "Noise fit", caption, (figure) =>
      chart(figure, fits, { name: "brightness" }, { name: "variance", fromZero: true }));
  }
  for (const [key, title, caption, down] of [
    ["residual", "Convergence", "Each step's squared size, over the start's.", { name: "change", log: true }],
    ["psnr", "PSNR", "Against the reference, while it was being restored.", { name: "dB" }],
  ]) {
    const line = (figures.history?.[key] ?? []).filter(([, value]) => !down.log || value > 0);
    const series = [{ colour: "grey", line, dots: line.length < 15 ? line : [] }];
    if (!line.length) continue;
    captioned(root, `curve-${key}`, title, caption, (figure) =>
      chart(figure, series, { name: "iteration", whole: true }, down));
  }
  return root;
}

function draw(details) {
  const data = details.querySelector("script.figures");
  if (!details.open || !data || details.dataset.drawn) return;
  details.dataset.drawn = "yes";
  const figures = JSON.parse(data.textContent);
  data.after(...(figures.views ? [viewer(figures)] : []), charts(figures));
}

async function copy(button) {
  const text = button.previousElementSibling;
  getSelection().selectAllChildren(text);
  try {
    await navigator.clipboard.writeText(text.textContent);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected"; // the browser refused, so the keyboard must copy it
  }
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

const entries = [...document.querySelectorAll(".entry")];
document.addEventListener("toggle", (event) => draw(event.target), true);
document.querySelectorAll(".entry[open]").forEach(draw);
document.addEventListener("click", (event) => event.target.matches(".copy") && copy(event.target));
document.getElementById("filter")?.addEventListener("input", (event) => {
  const wanted = event.target.value.trim().toLowerCase();
  for (const entry of entries) entry.hidden = !entry.firstElementChild.textContent.toLowerCase().includes(wanted);
  const shown = entries.filter((entry) => !entry.hidden).length;
  document.getElementById("matches").textContent = wanted && `${shown} of ${entries.length}`;
});
