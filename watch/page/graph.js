// The app's graph in rows, top to bottom, with each task in its node's colour.

const BOX_HEIGHT = 31, ROW_HEIGHT = 47, GAP = 8, LANE_WIDTH = 4, LANES_ROOM = 14;
const LETTER_WIDTH = 7.4, NARROWEST_BOX = 76, LONGEST_LABEL = 22, SMALLEST_SCALE = 0.72;

const clipped = (text) => (text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}…` : text);
const subtitle = (step) => (step.role === "task" ? clipped(step.node ?? "not placed") : step.role);
const widthOf = (row) => row.reduce((sum, item) => sum + item.width + GAP, 0);
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / (values.length || 1);

// A value that skips rows gets a lane in each, shared by all its takers, so that no edge runs under a box.
// A box that does not fit in its row goes down to the next.
function layOut(steps, room) {
  const rows = [], boxes = new Map(), edges = [];
  const add = (item) => (rows[item.row] ??= []).push(item) && item;
  for (const step of steps) {
    const inputs = step.inputs.map((name) => boxes.get(name)).filter(Boolean);
    const letters = Math.max(clipped(step.name).length, 0.85 * subtitle(step).length);
    const width = Math.max(NARROWEST_BOX, letters * LETTER_WIDTH + 14);
    let row = Math.max(-1, ...inputs.map((box) => box.row)) + 1;
    while (rows[row] && widthOf(rows[row]) + width > room - LANES_ROOM) row++;
    const box = { step, row, width, above: [] };
    box.way = [box];
    for (const input of inputs) {
      while (input.way.length < row - input.row) {
        const last = input.way.at(-1);
        input.way.push(add({ row: last.row + 1, width: LANE_WIDTH, above: [last] }));
      }
      const way = input.way.slice(0, row - input.row);
      box.above.push(way.at(-1));
      edges.push([...way, box]);
    }
    boxes.set(step.name, add(box));
  }
  for (const row of rows) arrange(row, room);
  return { boxes: [...boxes.values()], edges, items: rows.flat(), rows: rows.length };
}

// Each item wants to be under its inputs. Neighbours that would overlap move together, as one block.
function arrange(row, room) {
  for (const item of row) {
    const boxesAbove = item.above.filter((above) => above.step);
    item.wanted = mean((boxesAbove.length ? boxesAbove : item.above).map((above) => above.x));
  }
  row.sort((one, other) => one.wanted - other.wanted);
  const blocks = [], shift = (items) => mean(items.map((each) => each.wanted - each.offset));
  let offset = 0;
  for (const item of row) {
    item.offset = offset + item.width / 2;
    offset += item.width + GAP;
    let block = [item];
    while (blocks.length && shift(blocks.at(-1)) > shift(block)) block = [...blocks.pop(), ...block];
    blocks.push(block);
  }
  const slack = room - offset + GAP;
  for (const block of blocks) {
    const left = slack < 0 ? (slack - room) / 2 : Math.min(Math.max(shift(block), -room / 2), slack - room / 2);
    for (const item of block) item.x = item.offset + left;
  }
}

function edgePath(way) {
  const top = (item) => item.row * ROW_HEIGHT;
  let path = `M${way[0].x},${top(way[0]) + BOX_HEIGHT}`;
  for (let index = 1; index < way.length; index++) {
    const from = way[index - 1], to = way[index], middle = top(to) - (ROW_HEIGHT - BOX_HEIGHT) / 2;
    path += `C${from.x},${middle} ${to.x},${middle} ${to.x},${top(to)}`;
    if (!to.step) path += `v${BOX_HEIGHT}`;
  }
  return path;
}

function graphPicture(state, room) {
  const steps = (state.stream?.graph ?? []).map((step) =>
    step.role === "task" ? step : { ...step, node: state.mobile });
  if (!steps.length) return empty("No stream has been heard yet.");
  const { boxes, edges, items, rows } = layOut(steps, room - 4);
  const left = Math.min(...items.map((item) => item.x - item.width / 2)) - 2;
  const width = Math.max(...items.map((item) => item.x + item.width / 2)) + 2 - left;
  const height = (rows - 1) * ROW_HEIGHT + BOX_HEIGHT + 4;
  const scale = Math.max(Math.min(room / width, 1), SMALLEST_SCALE);
  const crosses = (way) => way[0].step.node && way.at(-1).step.node && way[0].step.node !== way.at(-1).step.node;
  const picture = svg(
    "svg",
    { viewBox: `${left} -2 ${width} ${height}`, width: width * scale, height: height * scale },
    edges.map((way) => svg("path", { d: edgePath(way), class: crosses(way) && "crosses" })),
    boxes.map(({ step, x, row, width }) => svg(
      "g",
      {
        transform: `translate(${x},${row * ROW_HEIGHT})`,
        class: step.role === "task" ? "step" : "end",
        colour: step.node && colourOf(state, step.node),
      },
      svg("title", {}, `${step.name}: ${step.node ?? "not placed yet"}`),
      svg("rect", { x: -width / 2, width, height: BOX_HEIGHT, rx: step.role === "task" ? 6 : 15 }),
      svg("text", { y: 14, class: "task" }, clipped(step.name)),
      svg("text", { y: 26 }, subtitle(step)),
    )),
  );
  const key = state.stream.has_news
    ? edges.some(crosses) && "A dashed line crosses the network."
    : "A mobile of an earlier release does not send its graph.";
  return [picture, key && html("small", {}, key)];
}

function drawGraph(state) {
  const room = byId("graph").clientWidth, plan = state.stream?.plan;
  const data = [state.stream?.graph, state.mobile, state.nodes.map((node) => [node.name, node.tier]), room];
  putIfChanged("graph", data, () => graphPicture(state, room));
  const kind = plan?.fallback ? "a fallback" : plan?.feasible === false ? "too slow for the deadline"
    : plan?.optimal ? "proved optimal" : "";
  put("plan", plan ? joined([`plan ${plan.number}`, kind].filter(Boolean), ", ") : state.stream && "profiling");
}
