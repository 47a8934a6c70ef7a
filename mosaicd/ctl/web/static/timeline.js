// One row for each agent: what was planned above, what happened below.

function standingOf(agent) {
  if (!agent.on) return agent.at ? "off" : "absent";
  if (!agent.mode) return "no plan yet";
  return [agent.mode, agent.plan_digest?.slice(0, 6)].filter(Boolean).join(" ");
}

function barShapes(agent, step, frame, lane, planned) {
  const end = planned ? step.end_s : Math.min(step.end_s ?? Infinity, frame.cursor_s);
  if ((!planned && step.start_s > frame.cursor_s) || step.status === "missed") return null;
  const owner = step.job.split("/")[0];
  const failed = step.status === "failed" && step.end_s <= frame.cursor_s;
  const arrow = step.kind === "send" ? "→" : "←";
  const names = [step.task, `${step.task.slice(0, 3)}.`];
  const [look, labels] = step.kind !== "run"
    ? ["radio", [arrow + step.peer, arrow + step.peer.replace(/^(.)\D*/, "$1"), arrow]]
    : owner === agent ? ["own", names] : ["lent", [`${step.task} for ${owner}`, ...names]];
  const percent = (seconds) => Math.max(0, (100 * seconds) / frame.execute_s);
  const width = Math.max(percent(end - step.start_s), 0.4);
  // The longest label that fits whole; the tooltip has the rest.
  const marked = failed ? [...labels.map((text) => `✕ ${text}`), "✕"] : labels;
  const label = marked.find((text) => 5.4 * text.length + 4 <= (width * lane.width) / 100);
  return [
    "svg", { x: `${percent(step.start_s)}%`, width: `${width}%`, y: lane.y, height: lane.height },
    ["title", {}, `${planned ? "planned" : step.status ?? "under way"}: ${step.kind} ${step.task} of ${step.job}` +
      `${step.peer ? ` with ${step.peer}` : ""}, ${step.start_s.toFixed(1)} to ${end.toFixed(1)} s`],
    ["rect", { class: `bar ${failed ? "failed" : look} ${planned ? "planned" : ""}`, width: "100%", height: "100%" }],
    label && ["text", { x: 2, y: lane.height / 2 + 3.5 }, label],
  ];
}

function drawTimeline(frame, timeline, steerable) {
  const rows = new Map(Object.entries(timeline));
  const size = frame.agents.length > 8 ? 13 : 19;
  const width = byId("timeline").querySelector("svg")?.clientWidth ?? byId("timeline").clientWidth - 180;
  const lanes = [3, 4 + size].map((y) => ({ y, height: size, width }));
  const cursor = `${(100 * frame.cursor_s) / frame.execute_s}%`;
  const tick = [1, 2, 5, 10, 20, 60, 300, 3600].find((s) => frame.execute_s / s <= 8) ?? frame.execute_s;
  const ticks = Array.from({ length: Math.ceil(frame.execute_s / tick) }, (_, i) => i * tick);
  const axis = ["svg", { height: 14 }, ...ticks.map((s) => ["text", { x: `${(100 * s) / frame.execute_s}%`, y: 10 }, `${s} s`])];
  const ordered = frame.agents.some((agent) => agent.cluster)
    ? [...frame.agents].sort((a, b) => (a.cluster ?? "~").localeCompare(b.cluster ?? "~"))
    : frame.agents;

  const started = frame.shown_cycle !== null && frame.shown_cycle >= 0;
  byId("timeline-title").textContent = started ? `Timeline of cycle ${frame.shown_cycle}` : "Timeline: waiting for the first plan";
  draw(byId("timeline"), [
    ["div", { class: "row" }, ["div", {}], axis, steerable && ["button", { class: "unseen" }, "Stop"]],
    ...ordered.map((agent) => {
      const { planned = [], actual = [] } = rows.get(agent.name) ?? {};
      const verb = agent.on ? "Stop" : "Start";
      return [
        "div", { class: "row", "data-row": agent.name },
        ["div", {}, agent.name + (agent.cluster ? ` · ${agent.cluster}` : ""),
          ["small", { class: agent.on && agent.mode === "contingency" ? "bad" : "" }, standingOf(agent)]],
        ["svg", { height: 2 * size + 7 },
          ...planned.map((step) => barShapes(agent.name, step, frame, lanes[0], true)),
          ...actual.map((step) => barShapes(agent.name, step, frame, lanes[1], false)),
          started && frame.cursor_s < frame.execute_s && ["line", { class: "cursor", x1: cursor, x2: cursor, y1: 0, y2: "100%" }]],
        steerable && ["button", { "data-do": verb.toLowerCase(), "aria-label": `${verb} ${agent.name}` }, verb],
      ];
    }),
  ]);
  const swatch = (look, label) => keyEntry(label, ["rect", { class: `bar ${look}`, x: 1, y: 1, width: 22, height: 12 }]);
  draw(byId("timeline-key"), [
    swatch("own planned", "planned (upper)"), swatch("own", "actual (lower)"), swatch("lent", "for another agent"),
    swatch("radio", "→ send, ← receive"), swatch("failed", "✕ failed"),
  ]);
}
