import { requireTool } from '../system/tools.js';
import { type Caller, runTool } from './tools.js';

// What a reload of firewalld would take from others. Kedge reloads it only if that is nothing.

/** Kedge puts its own rules back, and so do Docker and libvirt when they hear of a reload. */
const RESTORED_RULE = /kg-|CNI-(HOSTPORT|DN)-|DOCKER|docker0|br-[\da-f]{12}|LIBVIRT_/;
const RESTORED_ZONES = ['docker', 'libvirt'];

/** The zones or the policies of a listing, by name. An interface that loses its zone gets the default one. */
function sectionsOf(listing: string, defaultZone: string): Map<string, string> {
  const sections = listing.split(/^(?=\S)/m).map((section): [string, string] => {
    const [title = '', ...lines] = section.split('\n').map((line) => line.trim());
    const [name = ''] = title.split(' ');
    const keepsInterfaces = [defaultZone, ...RESTORED_ZONES].includes(name);
    const settings = lines.filter((line) => line && !(keepsInterfaces && line.startsWith('interfaces:')));
    return [
      name,
      settings
        .flatMap((line) => line.split(' '))
        .sort()
        .join(' '),
    ];
  });
  return new Map(sections.filter(([name]) => !name.startsWith('kedge-')));
}

async function unsavedSettings(caller: Caller, defaultZone: string): Promise<string | undefined> {
  const list = (...words: string[]): Promise<string> =>
    runTool(caller, "list firewalld's settings", { argv: [requireTool('firewall-cmd'), ...words] });
  const both = (...words: string[]) => Promise.all([list(...words), list('--permanent', ...words)]);
  for (const [kind, flag] of Object.entries({ zone: '--list-all-zones', policy: '--list-all-policies' })) {
    const [inForce, saved] = await both(flag);
    const savedSections = sectionsOf(saved, defaultZone);
    for (const [name, settings] of sectionsOf(inForce, defaultZone))
      if (savedSections.get(name) !== settings) return `the settings in force in the ${kind} ${name}`;
  }
  const [inForce, saved] = await both('--direct', '--get-all-rules');
  return inForce === saved ? undefined : 'the direct rules in force';
}

/** Some versions of firewalld empty all of iptables, whatever their backend. */
async function foreignRules(caller: Caller): Promise<string | undefined> {
  for (const tool of ['iptables-save', 'ip6tables-save'] as const) {
    const rules = await runTool(caller, 'list the firewall rules', { argv: [requireTool(tool)] });
    // With the iptables backend the tables are firewalld's own.
    if (/^:INPUT_direct /m.test(rules)) continue;
    const foreign = rules.split('\n').find((line) => line.startsWith('-A ') && !RESTORED_RULE.test(line));
    if (foreign) return `another program's rules in the chain ${foreign.split(' ')[1]} of iptables`;
  }
  return undefined;
}

/** It follows "would drop". */
export async function lossInReload(caller: Caller, defaultZone: string): Promise<string | undefined> {
  return (await foreignRules(caller)) ?? unsavedSettings(caller, defaultZone);
}
