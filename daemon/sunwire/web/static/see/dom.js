// Brings the document into line with a description, and touches only what differs. So a selection,
// the focus and what is being typed all survive a refresh.
//
// Text only ever becomes a text node or an attribute's value, and never markup.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = ["value", "checked"]; // The attributes of these names are only defaults.
// A selected value stands still for so long, so that it can be copied. Then it has to be true again.
const TIME_TO_COPY = 15000; // ms

let selectedAt = 0;
document.addEventListener("selectstart", () => (selectedAt = performance.now()));

/** Describes an element. A `key` tells it from its siblings, and `onclick` and such are handlers. */
export function h(tag, props, ...children) {
  return { tag, props, children };
}

export function update(parent, children) {
  const unused = new Map([...parent.childNodes].map((node) => [node.place, node]));
  const nodes = placed(children).map(([place, child]) => {
    const node = unused.get(place) ?? Object.assign(create(parent, child), { place });
    unused.delete(place);
    if (child.tag) updateElement(node, child);
    else if (node.data !== String(child) && !isBeingCopied(node)) node.data = child;
    return node;
  });
  unused.forEach((node) => node.remove());
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** Each child with a name for its place. One that is left out does not move those after it. */
function placed(children, prefix = "") {
  return children.flatMap((child, index) => {
    if (Array.isArray(child)) return placed(child, `${prefix}${index}.`);
    if (!child && child !== 0) return [];
    const key = child.props?.key;
    return [[`${prefix}${key === undefined ? index : `"${key}"`} ${child.tag}`, child]];
  });
}

function create(parent, child) {
  if (!child.tag) return document.createTextNode(child);
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function updateElement(node, { props, children }) {
  const before = node.props ?? {};
  node.props = props;
  update(node, children); // A select needs its options before its value.
  for (const name of Object.keys({ ...before, ...props })) {
    const value = props[name];
    if (name.startsWith("on")) node[name] = value ?? null;
    else if (PROPERTIES.includes(name)) {
      if (String(node[name]) !== String(value ?? "")) node[name] = value ?? "";
    } else if (name !== "key" && value !== before[name]) setAttribute(node, name, value);
  }
}

function setAttribute(node, name, value) {
  if (name === "style")
    node.style.cssText = value || ""; // The page's policy forbids the attribute.
  else if (value || value === 0 || value === "") node.setAttribute(name, value);
  else node.removeAttribute(name);
}

function isBeingCopied(text) {
  const selection = getSelection();
  const isRecent = performance.now() - selectedAt < TIME_TO_COPY;
  return isRecent && !selection.isCollapsed && selection.containsNode(text, true);
}
