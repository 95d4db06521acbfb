import { KedgeError, messageOf } from '../../errors.js';
import { quoted } from '../../util/text.js';
import { Budget } from './budget.js';
import { parseTemplate } from './parse.js';
import { templateError } from './tokens.js';
import { type Block, type Expression, type Node, ROOT_SLOT } from './tree.js';
import { entriesOf, isCollection, isNil, isTrue, lookUp, show } from './values.js';

interface Context {
  source: string;
  /** By slot. */
  variables: Map<number, unknown>;
  dot: unknown;
  budget: Budget;
}

function evaluate(expression: Expression, context: Context): unknown {
  const { budget } = context;
  budget.step();
  switch (expression.kind) {
    case 'literal':
      return expression.value;
    case 'dot':
      return context.dot;
    case 'variable':
      return context.variables.get(expression.slot);
    case 'fields':
      return expression.names.reduce(lookUp, evaluate(expression.of, context));
    case 'call':
      try {
        const args = expression.args.map((arg) => () => budget.spend(evaluate(arg, context)));
        return budget.spend(expression.target.call(args));
      } catch (error) {
        if (error instanceof KedgeError) throw error;
        throw templateError(context.source, expression.at, `${expression.name}: ${messageOf(error)}`);
      }
  }
}

function renderRange(block: Block, value: unknown, context: Context): string {
  if (!isNil(value) && !isCollection(value)) {
    throw templateError(
      context.source,
      block.at,
      `range: expected a list or a map, not ${quoted(show(value))}`,
    );
  }
  const entries = entriesOf(value ?? []);
  if (entries.length === 0) return renderAll(block.otherwise, context);
  let output = '';
  for (const [key, item] of entries) {
    context.budget.step();
    // A lone variable gets the item, not the key.
    const values = block.slots.length === 2 ? [key, item] : [item];
    for (const [index, slot] of block.slots.entries()) context.variables.set(slot, values[index]);
    output += renderAll(block.body, { ...context, dot: item });
  }
  return output;
}

function render(node: Node, context: Context): string {
  context.budget.step();
  if (node.kind === 'text') return context.budget.spend(node.text);
  const value = evaluate(node.value, context);
  for (const slot of node.slots) context.variables.set(slot, value);
  if (node.kind === 'action')
    return node.slots.length > 0 ? '' : context.budget.spend(show(value ?? '<no value>'));
  if (node.kind === 'range') return renderRange(node, value, context);
  if (!isTrue(value)) return renderAll(node.otherwise, context);
  return renderAll(node.body, node.kind === 'with' ? { ...context, dot: value } : context);
}

function renderAll(nodes: Node[], context: Context): string {
  return nodes.map((node) => render(node, context)).join('');
}

/** Compiles a subset of Go's text/template, for JSON data. Syntax errors throw here, before any data is seen. */
export function compileTemplate(text: string): (data: unknown) => string {
  const nodes = parseTemplate(text);
  return (data) =>
    renderAll(nodes, {
      source: text,
      variables: new Map([[ROOT_SLOT, data]]),
      dot: data,
      budget: new Budget(),
    });
}
