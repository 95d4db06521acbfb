import { terminalWidth } from './terminal.js';

/** Folds prose to a width that reads well, or to a narrower terminal's. */
export function wrap(text: string, widest = 76): string {
  const width = Math.max(20, Math.min(widest, terminalWidth() - 80 + widest));
  return text.replace(new RegExp(`(.{1,${width}})(?: +|$)`, 'g'), '$1\n').trimEnd();
}
