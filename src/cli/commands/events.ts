import { type Event, eventKind } from '../../../crds/event.js';
import { age } from '../../../crds/kind.js';
import { getOrAdd } from '../../util/records.js';
import { compareText } from '../../util/text.js';
import type { Cli } from '../context.js';
import { sessionNamespace } from '../options.js';
import { compileFormat } from '../output/formats.js';
import { Listing } from '../output/listing.js';
import { kindsOfTarget, parseTarget, type Target } from '../targets.js';

interface EventsOptions {
  namespace?: string;
  allNamespaces?: boolean;
  output: string;
  watch?: boolean;
  /** On the wall clock. */
  since?: number;
  fold: boolean;
}

/** What has happened only twice keeps both of its places in the story. */
const FEWEST_FOLDED = 3;

/** Oldest first, and only those about the target if there is one. */
export function eventsAbout(target: Target | undefined, events: readonly Event[]): Event[] {
  const concerns = ({ spec: { subject } }: Event): boolean =>
    !target || (subject.kind === target.kind.name && (!target.name || subject.name === target.name));
  return events.filter(concerns).sort((a, b) => compareText(a.metadata.name, b.metadata.name));
}

/** Keeps the last of each event that repeats, with a count in its message. */
function folded(events: readonly Event[]): Event[] {
  const keyOf = ({ metadata, spec: { time: _, ...rest } }: Event): string =>
    JSON.stringify([metadata.namespace, rest]);
  const repeats = new Map<string, Event[]>();
  for (const event of events) getOrAdd(repeats, keyOf(event), () => []).push(event);
  return events.flatMap((event) => {
    const all = repeats.get(keyOf(event)) ?? [];
    if (all.length < FEWEST_FOLDED) return event;
    const count = `${all.length} times in ${age(all[0]?.spec.time ?? '', Date.parse(event.spec.time))}`;
    return event === all.at(-1)
      ? { ...event, spec: { ...event.spec, message: `${event.spec.message} (${count})` } }
      : [];
  });
}

export async function events(
  cli: Cli,
  kind: string | undefined,
  name: string | undefined,
  options: EventsOptions,
): Promise<void> {
  const target =
    kind === undefined
      ? undefined
      : parseTarget(kind, name, options.namespace, await kindsOfTarget(cli, kind));
  const namespace = options.namespace ?? (options.allNamespaces ? undefined : sessionNamespace());
  const filter = { kind: eventKind.name, namespace: target?.name ? target.namespace : namespace };
  const format = await compileFormat(options.output);
  const listing = new Listing(eventKind, format, { showsNamespace: filter.namespace === undefined });
  const arrange = (all: readonly Event[]): Event[] => {
    const chosen = eventsAbout(target, all).filter(
      ({ spec }) => Date.parse(spec.time) >= (options.since ?? 0),
    );
    return options.fold && format.type === 'table' ? folded(chosen) : chosen;
  };
  const client = await cli.client();
  if (options.watch) return listing.follow(client.watch<Event>(filter), arrange);
  return listing.printAll(arrange(await client.list<Event>(filter)));
}
