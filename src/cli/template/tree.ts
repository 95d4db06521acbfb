import type { TemplateFunction } from './functions.js';

// A parsed template. `at` is an offset in its text, for errors.

/** A pipeline is held as nested calls: `a | f b` is `f b a`. */
export type Expression =
  | { kind: 'literal'; value: unknown }
  | { kind: 'dot' }
  | { kind: 'variable'; slot: number }
  | { kind: 'fields'; of: Expression; names: string[] }
  | { kind: 'call'; name: string; target: TemplateFunction; args: Expression[]; at: number };

export interface Pipeline {
  /** The variables that receive the value. Each declaration in the template has a slot of its own. */
  slots: number[];
  value: Expression;
}

export interface Block extends Pipeline {
  kind: 'if' | 'with' | 'range';
  body: Node[];
  otherwise: Node[];
  at: number;
}

export type Node = { kind: 'text'; text: string } | ({ kind: 'action' } & Pipeline) | Block;

/** The slot of `$`. */
export const ROOT_SLOT = 0;
