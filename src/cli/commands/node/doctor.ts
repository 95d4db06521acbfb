import { checkCluster } from '../../../doctor/cluster.js';
import { error, type Finding, ok, warning } from '../../../doctor/finding.js';
import { checkFirewall } from '../../../doctor/firewall.js';
import { checkCgroups, checkDisk, checkUnit } from '../../../doctor/host.js';
import { checkCertificates, checkJobs, checkObjects } from '../../../doctor/objects.js';
import { checkPorts } from '../../../doctor/ports.js';
import { checkRotation } from '../../../doctor/rotation.js';
import { type Survey, takeSurvey } from '../../../doctor/survey.js';
import { checkTakeovers } from '../../../doctor/takeovers.js';
import { checkTools } from '../../../doctor/tools.js';
import { hasCode, messageOf } from '../../../errors.js';
import { findTool } from '../../../host/system/tools.js';
import { plural } from '../../../util/text.js';
import { VERSION } from '../../../version.js';
import { type Cli, Reported } from '../../context.js';
import { type RenderOptions, rendererFor } from '../../output/render.js';
import { formatTable } from '../../output/table.js';
import { tell } from '../../output/terminal.js';

function checkDaemon({ daemon }: Survey, isLocal: boolean): Finding {
  if (!isLocal || daemon.version === VERSION)
    return ok('daemon', `Version ${daemon.version} runs on ${daemon.node} (pid ${daemon.pid}).`);
  const message = `The daemon is version ${daemon.version}, and this command is ${VERSION}.`;
  return warning('daemon', message, 'Run `kedge daemon restart`; the services keep running.');
}

function silenceOf(cause: unknown, cli: Cli): Finding {
  if (hasCode(cause, 'unavailable'))
    return error('daemon', 'No daemon answers, so only the host is checked.', 'Run `kedge daemon start`.');
  return error('daemon', `The daemon cannot be asked: ${messageOf(cause)}.`, `See ${cli.paths.daemonLog}.`);
}

async function examine(cli: Cli): Promise<Finding[]> {
  const client = await cli.client();
  const findings: Finding[] = [];
  const survey = await takeSurvey(client).catch((cause: unknown) => {
    if (!client.isLocal) throw cause;
    findings.push(silenceOf(cause, cli));
    return undefined;
  });
  if (survey) findings.push(checkDaemon(survey, client.isLocal));
  if (client.isLocal) {
    findings.push(
      ...(await checkUnit(cli.paths, survey?.daemon.pid)),
      ...checkTools(survey, await cli.loadCatalog(), (tool) => findTool(tool) !== undefined),
      ...(await checkCgroups()),
      ...checkDisk(cli.paths),
      ...(await checkPorts(survey?.cluster)),
      ...(await checkFirewall(survey?.cluster)),
    );
  } else tell("a host's tools, cgroups, disk and ports are checked only by `kedge doctor` on that host");
  if (survey)
    findings.push(
      ...checkCluster(survey),
      ...checkTakeovers(survey, await cli.loadCatalog()),
      ...checkCertificates(survey, Date.now()),
      ...checkRotation(survey),
      ...checkObjects(survey),
      ...checkJobs(survey),
    );
  return findings;
}

function rowsOf(finding: Finding): string[][] {
  const { level, topic, message } = finding;
  return [[level, topic, message], ...('remedy' in finding ? [['', '', finding.remedy]] : [])];
}

export async function doctor(cli: Cli, options: RenderOptions & { strict?: boolean }): Promise<void> {
  const render = rendererFor(options);
  const findings = await examine(cli);
  render({ items: findings }, () => formatTable(findings.flatMap(rowsOf)));
  const count = (wanted: Finding['level']): number => findings.filter(({ level }) => level === wanted).length;
  tell(`${plural(count('error'), 'error')} and ${plural(count('warning'), 'warning')}`);
  if (count('error') > 0 || (options.strict && count('warning') > 0)) throw new Reported();
}
