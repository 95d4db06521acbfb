import { type Logger, type LoggerOptions, pino } from 'pino';
import { invalid } from '../errors.js';
import type { LogFile } from '../host/logs/log-file.js';

const LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'];

export const LOG_FORMAT: LoggerOptions = {
  base: null,
  timestamp: pino.stdTimeFunctions.isoTime,
  formatters: { level: (label) => ({ level: label }) },
};

/** JSON lines in the daemon's log file, and also on stderr for a daemon in the foreground. */
export function createLogger(
  file: LogFile,
  { level = 'info', echo }: { level?: string; echo: boolean },
): Logger {
  if (!LEVELS.includes(level))
    throw invalid(`KEDGE_LOG_LEVEL is "${level}"; use one of ${LEVELS.join(', ')}`);
  const write = (line: string): void => {
    file.append(line);
    if (echo) process.stderr.write(line);
  };
  return pino({ ...LOG_FORMAT, level }, { write });
}
