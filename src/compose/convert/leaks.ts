import { parseBoolean } from '../../config/language/converters.js';
import { holdsCredential, isCredentialIn, isSecretName } from '../credentials.js';
import type { Field } from '../field.js';
import type { Use } from '../interpolation.js';
import type { Stack } from './stack.js';

// Goes over the file once it is converted, for credentials that got outside a Secret.

/** A text that a Service shows. */
interface Shown {
  field: Field;
  text: string;
  uses: Use[];
  /** A command or a label may hold anything, unlike a port or a size. */
  isFreeText: boolean;
  isNamedSecret?: boolean;
}

const COMMANDS = ['command', 'entrypoint', 'test'];
const PAIRS = ['labels', 'options', 'driver_opts'];
/** A shorter value turns up in other texts by chance. */
const SHORTEST_SECRET = 4;

const textOf = ({ value }: Field): string => (typeof value === 'string' ? value : '');

/** A flag and its value may be two items, and a label's name says what it holds, so each is read as a whole. */
function shownWithin(field: Field, key = '', parentKey = ''): Shown[] {
  const { uses } = field.origin;
  if (field.isPrinted && PAIRS.includes(parentKey)) {
    const value = textOf(field);
    const isNamedSecret =
      isSecretName(key.split('.').at(-1) ?? '') && value !== '' && parseBoolean(value) === undefined;
    return [{ field, text: `${key}=${value}`, uses, isFreeText: true, isNamedSecret }];
  }
  if (field.isPrinted) return [{ field, text: textOf(field), uses, isFreeText: COMMANDS.includes(key) }];
  if (field.value instanceof Map)
    return [...field.value].flatMap(([name, child]) => shownWithin(child, name, key));
  if (!COMMANDS.includes(key)) return field.children.flatMap((item) => shownWithin(item));
  const words = field.children.filter(({ isPrinted }) => isPrinted);
  const text = words.map(textOf).join(' ');
  return [{ field, text, uses: words.flatMap(({ origin }) => origin.uses), isFreeText: true }];
}

/** Says whether the text repeats what a Secret holds. */
function reportRepeat(field: Field, text: string, stack: Stack): boolean {
  const [, name] =
    [...stack.secretValues].find(
      ([value]) =>
        value.length >= SHORTEST_SECRET && parseBoolean(value) === undefined && text.includes(value),
    ) ?? [];
  if (name)
    stack.warn(field, `this repeats the secret in ${name}, and the output shows it even with --redact`);
  return name !== undefined;
}

function reportShown({ field, text, uses, isFreeText, isNamedSecret }: Shown, stack: Stack): void {
  const secrets = uses.filter(
    ({ name, value = '' }) =>
      isSecretName(name) ||
      stack.secretVariables.has(name) ||
      holdsCredential(value) ||
      isCredentialIn(text, value) ||
      (isNamedSecret && value !== ''),
  );
  const { inlineSecrets } = stack.options;
  for (const { name } of inlineSecrets ? [] : secrets) {
    const message = `this would write the value of ${name} into a Service; pass it in "environment" and have a shell in the container read $$${name}, or allow it with --inline-secrets`;
    stack.report.add({ severity: 'error', ...field.place, message });
  }
  const outside = uses.filter((use) =>
    secrets.includes(use) ? inlineSecrets : isFreeText && use.value && use.name !== 'COMPOSE_PROJECT_NAME',
  );
  const names = [...new Set(outside.map(({ name }) => name))].join(' and ');
  if (names) stack.warn(field, `this writes the value of ${names} into the Service, even with --redact`);
  if (secrets.length > 0 || (isFreeText && reportRepeat(field, text, stack))) return;
  if (isNamedSecret || holdsCredential(text))
    stack.warn(field, 'this seems to hold a credential, and the output shows it even with --redact');
}

export function reportLeaks(stack: Stack): void {
  for (const shown of shownWithin(stack.project.root)) reportShown(shown, stack);
  for (const { field, text } of stack.plainValues) reportRepeat(field, text, stack);
}
