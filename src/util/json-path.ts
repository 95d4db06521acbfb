import { query } from 'jsonpath-rfc9535';

// Kubernetes writes JSONPath without the `$`, and with names that the standard would have in brackets.

/** A quoted text, or a name after one or two dots. A backslash keeps a dot within a name. */
const QUOTED_OR_NAME = /("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|(\.{1,2})((?:[\p{L}\p{N}_#/:@-]|\\.)+)/gu;
const NUMBER_BEFORE = /[=<>]\s*-?\d+$/;

function standardForm(path: string): string {
  const rooted = `$${path
    .trim()
    .replace(/^[$@]/, '')
    .replace(/^(?=[^.[])/, '.')
    .replace(/^\.$/, '')}`;
  const bracketed = (whole: string, quoted: string, dots: string, name: string, at: number): string => {
    if (quoted) return quoted.replaceAll('\\.', '.');
    if (NUMBER_BEFORE.test(rooted.slice(0, at))) return whole;
    return `${dots === '..' ? dots : ''}[${JSON.stringify(name.replace(/\\(.)/g, '$1'))}]`;
  };
  return rooted.replace(/(?<!\.)\.\[/g, '[').replace(QUOTED_OR_NAME, bracketed);
}

/** Gives the way to find all that a path such as `.status.conditions[?(@.type=="Ready")].status` selects. */
export function compileJsonPath(path: string): (data: unknown) => unknown[] {
  const standard = standardForm(path);
  const select = (data: unknown): unknown[] => query(data as Parameters<typeof query>[0], standard);
  try {
    select({});
  } catch (cause) {
    throw new Error(`"${path}" is not a JSONPath, such as .spec.size or .status.conditions[0].reason`, {
      cause,
    });
  }
  return select;
}
