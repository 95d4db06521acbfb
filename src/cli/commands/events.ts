import { type Event, eventKind } from '../../../crds/event.js';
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
}

/** Oldest first, and only those about the target if there is one. */
export function eventsAbout(target: Target | undefined, events: readonly Event[]): Event[] {
  const concerns = ({ spec: { subject } }: Event): boolean =>
    !target || (subject.kind === target.kind.name && (!target.name || subject.name === target.name));
  return events.filter(concerns).sort((a, b) => compareText(a.metadata.name, b.metadata.name));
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
  const listing = new Listing(eventKind, await compileFormat(options.output), {
    showsNamespace: filter.namespace === undefined,
  });
  const client = await cli.client();
  if (options.watch) return listing.follow(client.watch<Event>(filter), (all) => eventsAbout(target, all));
  return listing.printAll(eventsAbout(target, await client.list<Event>(filter)));
}
