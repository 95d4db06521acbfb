import { credentialsIn, holdsCredential, isCredentialIn, isSecretName } from '../credentials.js';
import { evaluateDotenv, parseDotenv, parseRawEnv } from '../dotenv.js';
import type { Field } from '../field.js';
import type { Interpolated } from '../interpolation.js';
import { isFile, readText } from '../read.js';
import type { Draft } from './draft.js';
import { objectName, type Stack } from './stack.js';
import { looksLikeReference } from './words.js';

// Sorts a service's variables into those that its manifest may show, and those for a Secret.

interface Variable extends Interpolated {
  /** Its value is not in the Compose file, which is how people keep credentials out of one. */
  isFromOutside: boolean;
}

function fromFiles({ service, stack }: Draft): Map<string, Variable> {
  const variables = new Map<string, Variable>();
  for (const entry of service.get('env_file')?.items() ?? []) {
    const option = (key: string): Field | undefined => (entry.isMapping ? entry.get(key) : undefined);
    const file = (entry.isMapping ? entry.need('path') : entry).path();
    const format = option('format');
    if (format && format.text() !== 'raw') throw format.fault('the only format is raw');
    if (option('required')?.boolean() === false && !isFile(file)) continue;
    const assignments = (format ? parseRawEnv : parseDotenv)(readText(file, entry.place), file);
    const known = new Map([...variables, ...entry.origin.variables]);
    for (const [name, value] of evaluateDotenv(assignments, known, stack.report))
      variables.set(name, { ...value, isFromOutside: true });
  }
  return variables;
}

function variablesOf(draft: Draft): Map<string, Variable> {
  const variables = fromFiles(draft);
  for (const [name, field] of draft.service.get('environment')?.mapping() ?? []) {
    const { uses, variables: outside } = field.origin;
    const passed = outside.get(name);
    if (!/^[^=\p{Cc}]+$/u.test(name))
      throw field.fault('the name of a variable has no "=" and is on one line');
    if (field.value !== null)
      variables.set(name, {
        text: field.privateText(),
        uses,
        isFromOutside: uses.some(({ value }) => value),
      });
    else if (passed) variables.set(name, { ...passed, isFromOutside: true });
    else {
      variables.delete(name);
      draft.stack.warn(field, `the variable ${name} is not set, and is left out`);
    }
  }
  return variables;
}

function isSecret(name: string, { text, uses, isFromOutside }: Variable): boolean {
  if (text === '') return false;
  if (isFromOutside) return true;
  const isNamedSo = [name, ...uses.map((use) => use.name)].some(isSecretName);
  return holdsCredential(text) || (isNamedSo && !text.startsWith('/run/secrets/'));
}

/** So that the same credential is noticed if it turns up elsewhere. */
function noteCredentials(name: string, { text, uses }: Variable, stack: Stack): void {
  for (const use of uses)
    if ((use.value === text && isSecretName(name)) || isCredentialIn(text, use.value ?? ''))
      stack.secretVariables.add(use.name);
  for (const value of [...(isSecretName(name) ? [text] : []), ...credentialsIn(text)])
    if (!value.startsWith('/run/secrets/')) stack.secretValues.set(value, name);
}

export function convertEnvironment(draft: Draft): void {
  const { service, stack } = draft;
  const kept = { Secret: new Map<string, Buffer>(), Config: new Map<string, Buffer>() };
  for (const [name, variable] of variablesOf(draft)) {
    const { text } = variable;
    if (isSecret(name, variable)) {
      noteCredentials(name, variable, stack);
      kept.Secret.set(name, Buffer.from(text));
      continue;
    }
    stack.plainValues.push({ field: service.get('environment')?.get(name) ?? service, text });
    // Kedge replaces no references in a Config, and lines are easier to read there.
    if (looksLikeReference(text) || text.includes('\n')) kept.Config.set(name, Buffer.from(text));
    else draft.append('environment', `${name}=${text}`, service.get('environment'));
  }
  const object = `${objectName(draft.name)}-env`;
  for (const [kind, keyword] of [
    ['Secret', 'secrets_environment'],
    ['Config', 'configs_environment'],
  ] as const) {
    if (kept[kind].size === 0) continue;
    stack.claim(kind, object, service);
    stack.addData(kind, object, kept[kind], service);
    draft.set(keyword, `${object}/*`);
    // As `docker compose up` replaces a container whose variables have changed.
    draft.set('restart_on_change', true);
  }
}
