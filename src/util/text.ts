/** Orders by code unit, the same in every locale. */
export function compareText(a: string, b: string): number {
  if (a === b) return 0;
  return a < b ? -1 : 1;
}

export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

export function shorten(text: string, length: number): string {
  return text.length <= length ? text : `${text.slice(0, length - 1)}…`;
}

/** A user's value for use inside a message: quoted, on one line and not too long. */
export function quoted(text: string): string {
  return JSON.stringify(shorten(text, 80));
}

export function oneLine(text: string): string {
  return text.trim().replace(/\s+/g, ' ');
}

export function indent(text: string, margin: string): string {
  return text.replace(/^(?=.)/gm, margin);
}

/** Such as `3.57g`, in powers of 1024. */
export function formatSize(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  const amount = bytes / 1024 ** power;
  return `${amount >= 100 || power === 0 ? Math.round(amount) : amount.toPrecision(3)}${' kmgtp'.charAt(power).trim()}`;
}

export const capitalize = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);
