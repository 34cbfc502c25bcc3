// The figures, tables and lists around the graph and the charts.

const NODE_STATES = {
  up: "", quiet: "quiet", ended: "its run has ended", silent: "not heard from", unreadable: "its status cannot be read",
};
// What the lab's buttons ask for, in the words of a conditions file. A rate of 0 cuts the link.
const LIMITS = [["Normal", null], ["5 Mbit/s", 5e6], ["1 Mbit/s", 1e6], ["Cut", 0]];

const share = (value) => (value === null ? UNKNOWN : value.toFixed(3));

function quality({ agreement: { low, high }, floor, knobs }) {
  const parts = [low !== high && `95\u00a0% interval ${share(low)} to ${share(high)}`, floor !== null && `floor ${floor}`];
  return [...parts, ...knobs.map((pair) => pair.join("="))].filter(Boolean).join(", ");
}

function drawTiles(state) {
  const stream = state.stream;
  const tile = (title, figure, note, bad) => html(
    "div", { class: "card" },
    html("small", {}, title), html("strong", { class: bad && "bad" }, figure), html("small", {}, note));
  if (!stream) return put("tiles");
  const missed = ["late", "dropped", "failed", "retried", "hedged"].filter((kind) => stream[kind]);
  const frames = stream.done + stream.dropped + stream.failed, rate = stream.frames_per_s;
  const predicted = stream.plan?.predicted_s ? `, predicted ${quantity(stream.plan.predicted_s, "s")}` : "";
  put(
    "tiles",
    tile("Last frame", quantity(stream.time_s, "s"), `deadline ${quantity(stream.deadline_s, "s")}${predicted}`,
      stream.time_s > stream.deadline_s),
    tile("Frames per second", rate === null ? UNKNOWN : String(Number(rate.toPrecision(2))), `${stream.done} done`),
    tile("On time", frames ? `${Math.floor((100 * (stream.done - stream.late)) / frames)}\u00a0%` : UNKNOWN,
      missed.map((kind) => `${stream[kind]} ${kind}`).join(", ") || "none late or lost"),
    tile("Energy of the last frame", quantity(stream.energy_modelled_j, "J"), "modelled, all nodes"),
    stream.agreement && tile("Agreement with the best setting", share(stream.agreement.mean), quality(stream),
      stream.agreement.high !== null && stream.agreement.high < stream.floor),
  );
}

function drawTrial({ trial }) {
  byId("trial").hidden = !trial;
  if (!trial) return;
  const left = trial.left_s ? `, about ${duration(trial.left_s)} left` : "";
  const earlier = trial.flag_count - trial.flags.length;
  putIfChanged("trial", [trial.name, trial.flags, earlier], () => [
    html("h2", {}, html("bdi", {}, `Trial ${trial.name}`), html("small", { id: "trial-count" })),
    html("progress", { id: "trial-bar" }),
    html("p", { id: "trial-doing" }),
    trial.flag_count
      ? html("ul", {}, [...trial.flags].reverse().map((flag) => html("li", {}, flag)),
        earlier && html("li", {}, `and ${earlier} earlier`))
      : html("small", {}, "No run is flagged."),
  ]);
  put("trial-count", `${trial.runs_done} of ${trial.runs} runs done${left}`);
  put("trial-doing", trial.doing);
  Object.assign(byId("trial-bar"), { max: trial.runs || 1, value: trial.runs_done });
}

function drawPreview(state) {
  const preview = state.stream?.preview;
  byId("preview").hidden = !preview;
  putIfChanged("preview", preview, () => preview && [
    html("h2", {}, "Latest output", html("small", {}, `${preview.task}, frame ${preview.frame}`)),
    preview.jpeg
      ? html("img", { src: `data:image/jpeg;base64,${preview.jpeg}`, alt: `The result of ${preview.task}` })
      : html("pre", {}, preview.text),
  ]);
}

function drawEvents(state) {
  const item = (event) => {
    const ago = html("small", {}, `${duration(event.ago_s)} ago`);
    if (event.plan === null) {
      return html("li", { class: !/-(open|resumed)$/.test(event.kind) && "cause" }, ago, event.text);
    }
    const where = joined(event.tasks.map(([node, count]) => [`${count} on `, named(state, node)]), ", ");
    const title = html("strong", {}, `${event.kind === "backup" ? "Backup plan" : "Plan"} ${event.plan}: `);
    return html("li", { class: isMove(event) && "moved" }, ago, title,
      event.kind === "retune" ? "new settings" : where, html("p", {}, event.text));
  };
  put("events", state.events.length ? state.events.map(item).reverse() : empty("No plan yet."));
}

// A column whose title starts with "+" is left out on a narrow screen.
function table(titles, rows) {
  const width = (index) => ({ class: titles[index].startsWith("+") && "wide" });
  return html(
    "table", {},
    html("tr", {}, titles.map((title, index) => html("th", width(index), title.replace("+", "")))),
    rows.map(({ cells, unused }) =>
      html("tr", { class: unused && "unused" }, cells.map((cell, index) => html("td", width(index), cell)))),
  );
}

// What was applied is told only where it is not what was planned.
function planned(asked, applied, unit) {
  const differs = applied !== null && quantity(applied, unit) !== quantity(asked, unit);
  return [asked === null ? "default" : quantity(asked, unit), differs && html("small", {}, `set to ${quantity(applied, unit)}`)];
}

function nodeState(node) {
  if (node.seen_by_mobile === "away") return "no link to the mobile";
  // On a trial's own page, only the mobile hears the servers.
  if (node.heard_ago_s === null && node.seen_by_mobile) return "";
  const since = node.state === "silent" && node.heard_ago_s !== null ? ` for ${duration(node.heard_ago_s)}` : "";
  return NODE_STATES[node.state] + since;
}

function drawNodes(state) {
  put("nodes", table(["Node", "Tasks", "Planned speed", "Real speed", "+Busy", "Power"], state.nodes.map((node) => {
    const about = [node.tier !== node.name && node.tier, node.emulated && "emulated",
      node.clones && `${node.clones[0]} of ${node.clones[1]} clones`].filter(Boolean).join(", ");
    const power = [
      node.meter && [quantity(node.metered_w, "W"), html("small", {}, node.meter)],
      node.modelled_w !== null && [quantity(node.modelled_w, "W"), html("small", {}, "modelled")],
    ].filter(Boolean);
    const ifUsed = (cell) => (node.tasks ? cell : "–");
    return {
      cells: [
        [named(state, node.name), html("small", {}, about), html("small", { class: "bad" }, nodeState(node))],
        [node.tasks === null ? "–" : String(node.tasks),
          node.workers > 1 && html("small", {}, `${node.workers} workers`),
          node.cores > 1 && html("small", {}, `${node.cores} cores a task`)],
        ifUsed(planned(node.planned_hz, node.applied_hz, "Hz")),
        ifUsed(quantity(node.real_hz, "Hz")),
        ifUsed(quantity(node.busy_s, "s")),
        power.length ? power : UNKNOWN,
      ],
    };
  })));
}

function drawLinks(state) {
  if (!state.links.length) return put("links", empty("No link has been measured or used."));
  const real = (link) => link.real_bps === null && link.size_bytes !== null
    ? html("span", { class: "dim", title: "Too little to time" }, `only ${quantity(link.size_bytes, "B")}`)
    : quantity(link.real_bps, "bit/s");
  put("links", table(["Link", "Planned rate", "Real rate", "Capacity", "+Round trip"], state.links.map((link) => ({
    unused: !link.used,
    cells: [
      [named(state, link.from), " → ", named(state, link.to)],
      link.used ? planned(link.planned_bps, link.applied_bps, "bit/s") : "unused",
      link.used ? real(link) : "–",
      quantity(link.capacity_bps, "bit/s"),
      quantity(link.rtt_s, "s"),
    ],
  }))));
}

function drawControls(state, usable, ask) {
  byId("controls").hidden = !(state.controls && state.servers.length);
  putIfChanged("switches", [state.controls, state.mobile, state.servers, usable], () =>
    state.controls && state.servers.map((server) => html(
      "div", { class: "switch", role: "group", "aria-label": `The link to ${server.name}` },
      named(state, state.mobile), " ↔ ", named(state, server.name),
      html("div", {}, LIMITS.map(([label, rate]) => {
        const pressed = String(server.limit_bps === rate);
        const button = html("button", { "aria-pressed": pressed, disabled: !usable && "" }, label);
        button.onclick = () => ask({ mobile: state.mobile, server: server.name, ...(rate === null ? {} : { rate }) });
        return button;
      })),
    )));
}
