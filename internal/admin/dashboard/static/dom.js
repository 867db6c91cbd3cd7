// Everything that the proxy sends reaches the page through text().

export const $ = (selector, within = document) => within.querySelector(selector);

// An unchanged text is left alone, so that it can be selected and copied.
export function text(element, value) {
  if (element.textContent !== value) element.textContent = value;
}

// say shows an element with a message, or hides it if there is none.
export function say(element, message = "") {
  text(element, message);
  element.hidden = !message;
}

// list gives a parent one copy of a template for each item. It reuses those
// that are there, so that a refresh does not take the focus or swallow a click.
export function list(parent, template, items, fill) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append($(template).content.firstElementChild.cloneNode(true));
  items.forEach((item, i) => fill(parent.children[i], item));
}
