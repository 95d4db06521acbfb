import { parseBoolean } from '../../config/language/converters.js';
import type { KeywordTexts } from '../../config/language/keyword.js';
import { isSibling } from './keywords.js';
import { type RunArgs, runArgs } from './run-args.js';

interface Problem {
  keyword: string;
  message: string;
  isWarning?: boolean;
}

function contradictions(
  { host, config, rm, detach }: RunArgs,
  texts: KeywordTexts,
  isDetached: boolean,
): Problem[] {
  const switches = {
    privileged: host.Privileged,
    init: host.Init,
    tty: config.Tty,
    interactive: config.OpenStdin,
    rm,
  };
  const opposes = (keyword: string, isOn: boolean | undefined): boolean => {
    const text = texts[keyword];
    return isOn !== undefined && text !== undefined && parseBoolean(text) === !isOn;
  };
  const messages = Object.entries(switches)
    .filter(([name, isOn]) => opposes(name, isOn))
    .map(([name]) => `--${name} contradicts the keyword ${name}; remove one of them`);
  if (detach !== undefined && detach !== isDetached)
    messages.push('--detach contradicts how this resource runs; remove it');
  const problems: Problem[] = messages.map((message) => ({ keyword: 'run_args', message }));
  // No error, as released manifests may have both.
  if (opposes('read_only', host.ReadonlyRootfs)) {
    const message = '--read-only contradicts the keyword read_only, which wins; remove one of them';
    problems.push({ keyword: 'run_args', message, isWarning: true });
  }
  return problems;
}

/** What is wrong between the keywords of a container. */
export function validate(texts: KeywordTexts, isDetached: boolean): Problem[] {
  // A late reference is not known yet, and need not parse.
  const flags = texts.run_args && !texts.run_args.includes('{') ? runArgs.parse(texts.run_args) : undefined;
  const problems = flags ? contradictions(flags, texts, isDetached) : [];
  if (texts.hostname && isSibling(texts.netns ?? ''))
    problems.push({ keyword: 'hostname', message: `it has the name of ${texts.netns}, so set it there` });
  if (texts.netns && (flags?.host.PortBindings || flags?.host.PublishAllPorts)) {
    const message = `no port is published with netns = ${texts.netns}; unset that, or use \`expose\` on an ip.cni`;
    problems.push({ keyword: 'run_args', message, isWarning: true });
  }
  return problems;
}

export function validateProbes(texts: KeywordTexts, isDetached: boolean): Problem[] {
  const message =
    'a container with detach = false has ended once it is started, so there is nothing to probe';
  return ['ready', 'check'].flatMap((keyword) => (texts[keyword] && !isDetached ? { keyword, message } : []));
}
