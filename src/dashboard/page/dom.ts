// The only way by which text enters the page: as text nodes and attributes, never as markup.

export type Child = Node | string | false | undefined;
type Attributes = Record<string, string | boolean | undefined>;

/** Controls other than newline and tab, and what reorders or hides text. */
const UNSEEN = /[^\P{Cc}\n\t]|[\p{Bidi_Control}\p{Zl}\p{Zp}\u200b\u2060\ufeff]/gu;

function visible(text: string): string {
  return text.replace(
    UNSEEN,
    (unseen) => `‹U+${unseen.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}›`,
  );
}

function nodesOf(children: Child[]): Node[] {
  return children.flatMap((child) => {
    if (!child) return [];
    return typeof child === 'string' ? document.createTextNode(visible(child)) : child;
  });
}

export function h(
  tag: keyof HTMLElementTagNameMap,
  attributes: Attributes,
  ...children: Child[]
): HTMLElement {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== undefined)
      element.setAttribute(name, value === true ? '' : visible(value));
  }
  element.append(...nodesOf(children));
  return element;
}

export function byId(id: string): HTMLElement;
export function byId<T extends HTMLElement>(id: string, type: new () => T): T;
export function byId(id: string, type = HTMLElement): HTMLElement {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no #${id}`);
  return element;
}

function morphAttributes(old: Element, wanted: Element): void {
  // A <details> stays as the user has left it, until its default changes.
  const keepsOpen = old.getAttribute('data-open') === wanted.getAttribute('data-open');
  for (const name of new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()])) {
    const value = wanted.getAttribute(name);
    if (value === old.getAttribute(name) || (name === 'open' && keepsOpen)) continue;
    if (value === null) old.removeAttribute(name);
    else old.setAttribute(name, value);
  }
}

/** Makes a node like another of its type, and touches only what differs, so that focus and selections last. */
export function morph(old: Node, wanted: Node): void {
  if (old instanceof Element && wanted instanceof Element) {
    morphAttributes(old, wanted);
    fill(old, ...wanted.childNodes);
  } else if (old.nodeValue !== wanted.nodeValue) old.nodeValue = wanted.nodeValue;
}

export function fill(parent: Element, ...children: Child[]): void {
  const wanted = nodesOf(children);
  const existing = [...parent.childNodes];
  for (const [index, node] of wanted.entries()) {
    const old = existing[index];
    if (!old) parent.append(node);
    else if (old.nodeName === node.nodeName) morph(old, node);
    else old.replaceWith(node);
  }
  for (const extra of existing.slice(wanted.length)) extra.remove();
}

export function setShown(element: HTMLElement, isShown: boolean): void {
  element.toggleAttribute('hidden', !isShown);
}
