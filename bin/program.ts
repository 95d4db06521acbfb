import { main } from '../src/cli/main.js';

// `main` ends the process itself. If Node runs out of work before that, the command has not been done.
process.exitCode = 1;

void main(process.argv, {
  loadCatalog: async () => (await import('./catalog.js')).catalog,
  startDaemon: async (options) => (await import('./daemon.js')).startKedgeDaemon(options),
});
