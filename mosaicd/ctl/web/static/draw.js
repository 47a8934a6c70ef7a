"use strict";
// Views are trees of [tag, attributes, ...children]. Strings only ever become text nodes.

const byId = (id) => document.getElementById(id);

// Elements are reused in place, so that focus, hover and a press survive each redraw.
function draw(parent, children) {
  const wanted = children.filter((child) => child || child === 0);
  wanted.forEach((child, index) => {
    let node = parent.childNodes[index];
    const put = (fresh) => {
      if (node) parent.replaceChild(fresh, node);
      else parent.appendChild(fresh);
      node = fresh;
    };
    if (!Array.isArray(child)) {
      if (node?.nodeType !== Node.TEXT_NODE) put(document.createTextNode(""));
      if (node.data !== String(child)) node.data = child;
      return;
    }
    const [tag, attributes, ...inner] = child;
    const space = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
    if (node?.localName !== tag) put(document.createElementNS(space, tag));
    for (const name of node.getAttributeNames()) {
      if (attributes[name] === undefined) node.removeAttribute(name);
    }
    for (const [name, value] of Object.entries(attributes)) {
      if (value !== undefined && node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
    }
    draw(node, inner);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

const keyEntry = (label, ...shapes) => ["span", {}, ["svg", { width: 24, height: 14 }, ...shapes], label];

function showRate(bps) {
  return bps >= 1e6 ? `${+(bps / 1e6).toPrecision(3)} Mbit/s` : `${+(bps / 1e3).toPrecision(3)} kbit/s`;
}
