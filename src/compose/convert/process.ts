import { resolve } from 'node:path';
import { quoteShellWord, splitShellWords } from '../../config/language/words.js';
import { messageOf } from '../../errors.js';
import type { Field } from '../field.js';
import type { Draft } from './draft.js';
import { commandWords } from './words.js';

// What a container runs, and what happens when that ends.

function buildCommand(build: Field, image: string, engine: string): string {
  const option = (key: string): Field | undefined => (build.isMapping ? build.get(key) : undefined);
  const context = build.isMapping ? build.get('context') : build;
  // A URL may hold a token.
  const isRemote = /:\/\/|^git@/.test(context?.privateText() ?? '');
  const folder = isRemote ? 'URL' : (context?.path() ?? build.path('.'));
  const [file, target] = [option('dockerfile')?.text(), option('target')?.text()];
  const flags = [
    ...(file ? ['-f', isRemote ? file : resolve(folder, file)] : []),
    ...(target ? ['--target', target] : []),
  ];
  const others = build.isMapping
    ? [...build.mapping()].filter(([, field]) => !field.isRead).map(([key]) => key)
    : [];
  const command = [engine, 'build', '-t', image, ...flags, folder].map(quoteShellWord).join(' ');
  return `\`${command}\`${others.length > 0 ? `, with its ${others.join(' and ')}` : ''}`;
}

export function convertImage(draft: Draft): void {
  const { service, stack, name } = draft;
  const [given, build, policy] = ['image', 'build', 'pull_policy'].map((key) => service.get(key));
  if (!given && !build) throw service.fault('a service needs an image or a build');
  const image = given?.text() ?? `${stack.project.name}-${name}`.toLowerCase();
  draft.set('image', image, given);
  if (build) {
    stack.warn(
      build,
      `Kedge builds no images; make this one with ${buildCommand(build, image, stack.options.engine)}`,
    );
    build.dismiss();
  }
  if (policy?.text() === 'always') draft.set('image_pull_policy', 'always');
  else if (policy && !['missing', 'if_not_present'].includes(policy.text()))
    stack.warn(policy, 'has no equivalent; the image is pulled if the host lacks it');
  // Compose waits for any pull, and Kedge's two minutes are too few for a large image.
  draft.set('pull_timeout', '30m');
}

function wordsOf(field: Field): string[] {
  if (typeof field.value !== 'string') return field.texts();
  try {
    return splitShellWords(field.text());
  } catch (error) {
    throw field.fault(messageOf(error));
  }
}

export function convertCommand(draft: Draft): void {
  const { service, stack } = draft;
  const [entrypoint, command, init] = ['entrypoint', 'command', 'init'].map((key) => service.get(key));
  if (entrypoint && wordsOf(entrypoint).length > 0)
    draft.set('entrypoint', commandWords(wordsOf(entrypoint)), entrypoint);
  else if (entrypoint) draft.flag('entrypoint', '', entrypoint);
  if (command && wordsOf(command).length > 0) draft.set('command', commandWords(wordsOf(command)), command);
  else if (command && !entrypoint)
    stack.warn(command, "an empty command has no equivalent; the image's own runs");
  // Kedge adds an init by default, under which images that bring their own refuse to start.
  if (!init?.boolean()) draft.set('init', false);
}

/** Compose restarts nothing unless it is told to, and a job that ran twice could do harm. */
export function convertRestart(draft: Draft): void {
  const { service, stack } = draft;
  const policy = service.get('deploy')?.get('restart_policy');
  const own = service.get('restart');
  const [word = 'no', tries] = own?.text().split(':') ?? [];
  const condition = policy ? (policy.get('condition')?.text() ?? 'any') : word;
  const source = policy ?? own;
  if (!source || ['no', 'none', 'false'].includes(condition)) {
    draft.set('restart', 0);
    draft.runsOnce = source;
    return;
  }
  if (condition === 'on-failure')
    stack.warn(
      source,
      'Kedge restarts a container whatever its exit code, even 0, and starts it at each boot',
    );
  else if (!['always', 'unless-stopped', 'any'].includes(condition))
    throw source.fault('expected no, always, unless-stopped or on-failure[:TRIES]');
  const limit =
    policy?.get('max_attempts')?.count() ?? (tries === undefined ? 0 : source.with(tries).count());
  if (limit > 0) draft.set('restart', limit, source);
  const delay = policy?.get('delay');
  if (delay) draft.set('restart_delay', delay.text(), delay);
}
