// The map: zones, links by rate, agents, and products in flight.

const MARGIN = 42;
const map = { bounds: null, scale: 1, origin: [0, 0], lit: null, drag: null, layout: null };

const toScreen = ([x, y]) => [map.origin[0] + x * map.scale, map.origin[1] - y * map.scale];
const toGround = ([x, y]) => [(x - map.origin[0]) / map.scale, (map.origin[1] - y) / map.scale];

// A real daemon knows no positions, so linked agents are drawn together and all others apart.
function layOut(frame) {
  const signature = JSON.stringify([frame.agents.map((a) => a.name), frame.links.map((l) => l.slice(0, 2))]);
  if (map.layout?.signature === signature) return map.layout.at;
  const count = frame.agents.length;
  const turn = (i) => (2 * Math.PI * i) / count;
  const at = new Map(frame.agents.map((a, i) => [a.name, [Math.cos(turn(i)), Math.sin(turn(i))]]));
  const linked = new Set(frame.links.flatMap(([a, b]) => [`${a} ${b}`, `${b} ${a}`]));
  for (let round = 0; round < 200; round++) {
    for (const [a, p] of at) {
      for (const [b, q] of at) {
        const gap = Math.hypot(p[0] - q[0], p[1] - q[1]) || 1e-6;
        const push = Math.min(5, 0.3 / gap ** 2) - (linked.has(`${a} ${b}`) ? 0.6 : 0.08);
        for (const axis of [0, 1]) p[axis] += 0.05 * push * (p[axis] - q[axis]);
      }
    }
  }
  map.layout = { signature, at };
  map.bounds = null;
  return at;
}

// The view only ever grows, so that it holds still while agents move.
function fit(points, width, height) {
  const all = [...points, ...(map.bounds ?? [])];
  const extreme = (pick) => [0, 1].map((axis) => pick(...all.map((point) => point[axis])));
  const [low, high] = (map.bounds = [extreme(Math.min), extreme(Math.max)]);
  const room = [width, height].map((side, axis) => (side - 2 * MARGIN) / Math.max(high[axis] - low[axis], 1));
  map.scale = Math.min(...room);
  map.origin = [width / 2 - ((low[0] + high[0]) / 2) * map.scale, height / 2 + ((low[1] + high[1]) / 2) * map.scale];
}

const linkWidth = (bps, fastest) => 0.8 + (3.7 * bps) / fastest;

function agentShape(kind, classes) {
  return [
    ["circle", { class: "body", r: 8 }],
    ["rect", { class: "body", x: -9, y: -9, width: 18, height: 18 }],
    ["path", { class: "body", d: "M0-11 11 0 0 11-11 0z" }],
  ][Math.min(classes.indexOf(kind), 2)];
}

function zoneShapes(zone) {
  const [cx, cy] = toScreen(zone.at);
  const r = zone.radius * map.scale;
  return ["circle", { class: `zone ${zone.kind}`, cx, cy, r }, ["title", {}, `${zone.kind} zone`]];
}

function linkShapes([a, b, bps, up], at, fastest, crowded, steerable) {
  const [[x1, y1], [x2, y2]] = [at.get(a), at.get(b)];
  const ends = { x1, y1, x2, y2 };
  const lit = map.lit === a || map.lit === b;
  const look = !up ? "cut" : lit ? "lit" : crowded && bps < fastest / 3 ? "faint" : "";
  const label = `${a} – ${b}: ${up ? showRate(bps) : "cut"}`;
  const handle = steerable ? { tabindex: 0, role: "button", "aria-label": label } : {};
  return [
    "g", { "data-link": `${a} ${b}`, "data-up": up, ...handle },
    ["title", {}, label],
    ["line", { class: "hit", ...ends }],
    ["line", { class: `link ${look}`, "stroke-width": up ? linkWidth(bps, fastest) : 1.5, ...ends }],
    !up && ["text", { x: (x1 + x2) / 2, y: (y1 + y2) / 2 + 4 }, "✕"],
  ];
}

function flightShapes([from, to, task], at) {
  const [[x1, y1], [x2, y2]] = [at.get(from), at.get(to)];
  const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2];
  const angle = (Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI;
  return [
    "g", {},
    ["line", { class: "trail", x1, y1, x2, y2 }],
    ["path", { class: "flight", d: "M10 0-7 8-7-8z", transform: `translate(${x} ${y}) rotate(${angle})` }],
    ["text", { class: "small", x, y: y + 20 }, task],
  ];
}

// Each name goes above its agent, or else to the first side where it hides no other.
function placeNames(agents, at) {
  const taken = [...at.values()].map(([x, y]) => [x, y, 9, 9]);
  return new Map(agents.map(({ name }) => {
    const [x, y] = at.get(name);
    const half = 3.6 * name.length + 2;
    const sides = [[0, -18], [0, 19], [half + 12, 0], [-half - 12, 0]];
    const clear = ([dx, dy]) => taken.every(([a, b, w, h]) => Math.abs(x + dx - a) >= half + w || Math.abs(y + dy - b) >= 7 + h);
    const [dx, dy] = sides.find(clear) ?? sides[0];
    taken.push([x + dx, y + dy, half, 7]);
    return [name, { x: dx, y: dy + 4 }];
  }));
}

function clusterTies(frame, at) {
  const tied = frame.agents.filter((a) => a.on && a.cluster && a.cluster !== a.name && at.has(a.cluster));
  return tied.filter((a) => map.lit === a.name || map.lit === a.cluster).map((a) => {
    const [cx, cy] = at.get(a.name);
    return ["circle", { class: "link lit", fill: "none", "stroke-width": 2, cx, cy, r: 14 }];
  });
}

function drawMap(frame, steerable) {
  const svg = byId("map");
  const { width, height } = svg.getBoundingClientRect();
  const placed = frame.agents.every((agent) => agent.at);
  const ground = placed ? new Map(frame.agents.map((agent) => [agent.name, agent.at])) : layOut(frame);
  const corners = frame.zones.flatMap((z) => [-1, 1].map((side) => z.at.map((v) => v + side * z.radius)));
  if (!map.drag) fit([...ground.values(), ...corners], width, height);
  if (map.drag?.agent) ground.set(map.drag.agent, map.drag.to);
  const at = new Map([...ground].map(([name, point]) => [name, toScreen(point)]));

  const on = new Set(frame.agents.filter((agent) => agent.on).map((agent) => agent.name));
  const links = frame.links.filter(([a, b]) => on.has(a) && on.has(b));
  const rates = [...new Set(links.map((link) => link[2]))].sort((a, b) => b - a);
  const count = (kind) => frame.agents.filter((agent) => agent.class === kind).length;
  const classes = [...new Set(frame.agents.map((agent) => agent.class))].sort((a, b) => count(b) - count(a));
  const heads = [...new Set(frame.agents.map((agent) => agent.cluster).filter(Boolean))].sort();
  const names = placeNames(frame.agents, at);
  const sketch = map.drag?.zone && { kind: map.drag.zone, at: map.drag.from, radius: dragRadius() };
  const metres = 10 ** Math.floor(Math.log10(150 / map.scale));

  draw(svg, [
    ["defs", {}, ["pattern", { id: "hatch", width: 7, height: 7, patternUnits: "userSpaceOnUse" }, ["path", { d: "M0 7 7 0" }]]],
    ["g", {}, ...[...frame.zones, ...(sketch ? [sketch] : [])].map(zoneShapes)],
    ["g", {}, ...links.sort((a, b) => a[2] - b[2]).map((l) => linkShapes(l, at, rates[0], links.length > 20, steerable))],
    ["g", {}, ...frame.flights.filter(([a, b]) => at.has(a) && at.has(b)).map((f) => flightShapes(f, at)), ...clusterTies(frame, at)],
    ["g", {}, ...frame.agents.map((agent) => [
      "g", { "data-agent": agent.name, class: agent.on ? agent.mode : "off", transform: `translate(${at.get(agent.name)})` },
      ["title", {}, `${agent.name} (${agent.class}): ${standingOf(agent)}`],
      agentShape(agent.class, classes),
      ["text", names.get(agent.name), agent.name + (agent.on && agent.mode === "contingency" ? " !" : "")],
      agent.cluster && ["text", { class: "mark", y: 4 }, String(heads.indexOf(agent.cluster) + 1)],
    ])],
    placed && ["g", { transform: `translate(8 ${height - 6})` },
      ["path", { class: "link", fill: "none", d: `M0-4V0H${metres * map.scale}V-4` }],
      ["text", { class: "small", x: metres * map.scale + 18, y: 2 }, `${metres} m`]],
  ]);
  const line = (look, size) => ["line", { class: `link ${look}`, "stroke-width": size, x1: 0, x2: 24, y1: 7, y2: 7 }];
  const icon = (shape, look) => ["g", { class: look, transform: "translate(12 7) scale(.65)" }, shape];
  draw(byId("map-key"), [
    ...classes.slice(0, 3).map((kind) => keyEntry(kind, icon(agentShape(kind, classes)))),
    keyEntry(placed ? "off" : "absent", icon(agentShape(classes[0], classes), "off")),
    ...rates.slice(0, 7).map((bps) => keyEntry(showRate(bps), line("", linkWidth(bps, rates[0])))),
    placed && keyEntry("cut", line("cut", 1.5)),
    keyEntry("product in flight", icon(["path", { class: "flight", d: "M10 0-7 8-7-8z" }])),
    ...[...new Set(frame.zones.map((zone) => zone.kind))].map((kind) =>
      keyEntry(`${kind} zone`, ["rect", { class: `zone ${kind}`, x: 1, y: 1, width: 22, height: 12, rx: 6 }])),
    heads.length > 0 && ["span", {}, `Numbers are clusters: ${heads.map((head, i) => `${i + 1} ${head}`).join(", ")}`],
  ]);
}

function dragRadius() {
  return Math.hypot(map.drag.to[0] - map.drag.from[0], map.drag.to[1] - map.drag.from[1]);
}
