import { succeed } from '../../support/sandbox.js';
import { until } from '../../support/until.js';

/** Runs each command under a new supervisord, and resolves once all count as running. */
export async function supervise(box, commands) {
  const programs = commands.flatMap((command, index) => [
    `[program:p${index}]`,
    `command=${command}`,
    'autorestart=true',
    'stdout_logfile=NONE',
    'stderr_logfile=NONE',
  ]);
  const own = [`logfile=${box.path('supervisord.log')}`, `pidfile=${box.path('supervisord.pid')}`];
  const file = box.write(
    'supervisord.conf',
    ['[supervisord]', ...own, 'minfds=8192', ...programs].join('\n'),
  );
  await succeed(['supervisord', '--configuration', file], { env: box.env });
  await until(() => box.read('supervisord.log').split('entered RUNNING').length > commands.length, 600_000);
}
