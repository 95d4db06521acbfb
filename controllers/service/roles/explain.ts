import type { ReplicationRecord } from '../../../crds/replication.js';
import type { Obstacle } from './election.js';

// Why no primary can be elected, in words.

const FORCE = '`switch --force --node NODE`';

const verb = (nodes: readonly string[], one: string, many: string): string =>
  `${nodes.join(' and ')} ${nodes.length > 1 ? many : one}`;

export function describeObstacle(
  obstacle: Obstacle,
  { primary, lineage, syncSet, nodes }: ReplicationRecord,
): string {
  switch (obstacle.cause) {
    case 'unseen':
      return `${verb(obstacle.nodes, 'has', 'have')} not told what data is there, and a first primary is chosen only once every node has. ${FORCE} goes on without that.`;
    case 'lineages differ': {
      const found = Object.entries(obstacle.lineages).map(([node, name]) => `${node} has ${name}`);
      return `The nodes have different data: ${found.join(', and ')}. Nothing has been touched. Move aside what is not wanted, or choose with ${FORCE}.`;
    }
    case 'no quorum':
      if (obstacle.nodes.every((node) => !nodes.includes(node)))
        return `The newest data may be on ${obstacle.nodes.join(' or ')}, which \`nodes\` no longer lists. List that again until the new nodes are synchronous.`;
      if (obstacle.emptied.length === obstacle.nodes.length)
        return `The data that ${obstacle.nodes.join(' and ')} had is not where the manifest says, or is an older copy. Mend the path, mount its disk, or put it back. If it is gone for good, there is ${FORCE}.`;
      return (syncSet?.acks ?? 0) === 0
        ? `${primary} was the primary with no synchronous replica, so only it is known to have every commit. Bring it back, or give up its last commits with ${FORCE}.`
        : `${verb(obstacle.nodes, 'has', 'have')} told no position, and may have commits that the others lack. Bring ${obstacle.nodes.length > 1 ? 'one of them' : 'it'} back, or give those commits up with ${FORCE}.`;
    case 'no data':
      return `No node in reach has ${lineage ?? 'any data'}. Bring back one that has, or begin with no data by ${FORCE}.`;
    case 'excluded':
      return `The newest data is on ${obstacle.nodes.join(' and ')}, which cannot be promoted while frozen, drained, stopped or away.`;
    case 'barred':
      return `${verb(obstacle.nodes, 'has', 'have')} the newest data, and a promotion score that is negative or missing. ${FORCE} overrules the agent.`;
    case 'needs an order':
      return `${primary} was the primary, and without orchestrate = ha only a \`switch\` promotes another node.`;
  }
}

export function riskOfForcing(obstacle: Obstacle, { lineage }: ReplicationRecord): string | undefined {
  const kept = 'A copy that has them is set aside when it returns, and not deleted.';
  switch (obstacle.cause) {
    case 'unseen':
    case 'no quorum':
    case 'excluded':
      return `Acknowledged commits that only ${verb(obstacle.nodes, 'has', 'have')} will be missing. ${kept}`;
    case 'lineages differ':
      return "The other nodes' data stays as it is, and they take no part until it is moved aside.";
    case 'no data':
      return `The service begins with no data, and nothing of ${lineage ?? 'what it had'} comes back.`;
    case 'barred':
      return 'The agent does not hold that node fit to be promoted, so its data may be old or incomplete.';
    case 'needs an order':
      return undefined;
  }
}
