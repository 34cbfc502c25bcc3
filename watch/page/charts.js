// Frame times and power, on one time axis that ends now.

const MARGIN = { left: 52, right: 12, top: 18, bottom: 20 };
const TIME_STEPS_S = [5, 10, 15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];
// A frame beyond this many deadlines is drawn at the top, so that one stall does not flatten the rest.
const MOST_DEADLINES = 3;

const isMove = (event) => event.kind === "plan" || event.kind === "replan";
const isCondition = (event) => event.kind === "condition" || event.kind === "backhaul-condition";
const isStall = (event) =>
  ["source-stalled", "sink-stalled", "frozen", "clock-stepped", "server-lost"].includes(event.kind);

function roundStep(top) {
  const power = 10 ** Math.floor(Math.log10(top / 5));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= top / 5.5);
}

// `draw` is given the two scales, and returns what goes on the axes.
function chart(id, state, top, unit, label, draw) {
  const { clientWidth: width, clientHeight: height } = byId(id), span = state.charts.span_s;
  const right = width - MARGIN.right, bottom = height - MARGIN.bottom;
  const x = (at) => (right + (Math.min(at, 0) / span) * (right - MARGIN.left)).toFixed(1);
  const y = (value) => (bottom - Math.min(value / top, 1) * (bottom - MARGIN.top)).toFixed(1);
  const axes = [], step = roundStep(top);
  for (let tick = 0; tick * step <= top; tick++) {
    const at = y(tick * step);
    axes.push(svg("path", { class: "grid", d: `M${MARGIN.left},${at}H${right}` }));
    axes.push(svg("text", { class: "left", x: MARGIN.left - 6, y: at, dy: 4 }, quantity(tick * step, unit)));
  }
  const stepS = TIME_STEPS_S.find((each) => span / each <= width / 80) ?? span;
  for (let ago = 0; ago <= span; ago += stepS) {
    const text = ago ? `−${duration(ago)}` : "latest";
    axes.push(svg("text", { class: ago ? "centre" : "left", x: x(-ago), y: height - 4 }, text));
  }
  let freeFrom = Infinity;
  for (const event of state.events.filter((each) => each.at_s >= -span).reverse()) {
    const at = Number(x(event.at_s)), line = `M${at},${MARGIN.top - 3}V${bottom}`;
    if (isCondition(event)) axes.push(svg("path", { class: "mark cause", d: line }));
    if (isStall(event)) axes.push(svg("path", { class: "mark stall", d: line }));
    if (!isMove(event)) continue;
    axes.push(svg("path", { class: "mark", d: line }));
    const centre = Math.min(at, width - 24);
    if (centre < freeFrom) {
      axes.push(svg("text", { class: "mark-label centre", x: centre, y: 10 }, `plan ${event.plan}`));
      freeFrom = centre - 46;
    }
  }
  put(id, svg("svg", { width, height, role: "img", "aria-label": label }, axes, draw(x, y)));
}

function keyEntry(shape, ...words) {
  return html("span", { class: "key" }, svg("svg", { width: 18, height: 8 }, svg("path", shape)), words);
}

function drawFrames(state) {
  const frames = state.charts.frames;
  put("frames-key", frames.length && [
    keyEntry({ class: "dots", d: "M12,4h0" }, "on time"),
    keyEntry({ class: "dots late", d: "M12,4h0" }, "late"),
    keyEntry({ class: "deadline", d: "M1,4h16" }, "deadline"),
    state.events.some(isCondition) &&
      keyEntry({ class: "mark cause", d: "M12,0v8" }, "link changed"),
    state.events.some(isStall) && keyEntry({ class: "mark stall", d: "M12,0v8" }, "stall"),
  ]);
  if (!frames.length) return put("frames", empty("No frame has finished yet."));
  const longest = Math.max(1e-6, ...frames.map((frame) => frame[2]));
  const slowest = Math.max(...frames.map((frame) => frame[1]));
  const usual = frames.map((frame) => frame[1]).sort((one, other) => one - other)[frames.length >> 1];
  const top = Math.max(1.25 * longest, Math.min(1.08 * slowest, Math.max(MOST_DEADLINES * longest, 1.5 * usual)));
  chart("frames", state, top, "s", "Each frame's time, against the deadline", (x, y) => {
    const dots = (late) =>
      frames.filter(([, time, limit]) => time > limit === late).map(([at, time]) => `M${x(at)},${y(time)}h0`);
    const steps = frames.filter((frame, index) => index && frame[2] !== frames[index - 1][2]);
    const line = steps.map(([at, , limit]) => `H${x(at)}V${y(limit)}`).join("");
    return [
      svg("path", { class: "deadline", d: `M${MARGIN.left},${y(frames[0][2])}${line}H${x(0)}` }),
      svg("path", { class: "dots", d: dots(false).join("") }),
      svg("path", { class: "dots late", d: dots(true).join("") }),
    ];
  });
}

// A line breaks where its meter had a gap, or where nothing was heard for much longer than is usual.
function seriesPath(points, x, y) {
  const gaps = points.slice(1).map(([at], index) => at - points[index][0]).sort((one, other) => one - other);
  const longestGap = Math.max(5, 3 * (gaps[gaps.length >> 1] ?? 0));
  return points.map(([at, watts], index) => {
    if (watts === null) return "";
    const follows = index && points[index - 1][1] !== null && at - points[index - 1][0] <= longestGap;
    return `${follows ? "L" : "M"}${x(at)},${y(watts)}h0`;
  }).join("");
}

function drawPower(state) {
  const series = state.charts.power;
  const look = (each) => ({ class: `series ${each.source}`, colour: colourOf(state, each.node) });
  put("power-key", series.map((each) =>
    keyEntry({ ...look(each), d: "M1,4h16" }, html("bdi", {}, each.node), `, ${each.source}`)));
  if (!series.length) return put("power", empty("No meter has been heard, and there are too few frames to model."));
  const top = 1.1 * Math.max(1e-3, ...series.map((each) => Math.max(...each.points.map((point) => point[1] ?? 0))));
  chart("power", state, top, "W", "Each node's power", (x, y) =>
    series.map((each) => svg("path", { ...look(each), d: seriesPath(each.points, x, y) })));
}
