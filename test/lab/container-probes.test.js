import { describe, expect } from 'vitest';
import {
  DOCKER_NEEDS,
  IMAGE,
  PODMAN_NEEDS,
  prepareForContainers,
  preparePodman,
  startDocker,
} from '../support/engines.js';
import { lab, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const ENGINES = [
  { type: 'docker', needs: DOCKER_NEEDS, open: startDocker },
  { type: 'podman', needs: PODMAN_NEEDS, open: preparePodman },
];

describe.each(ENGINES)('$type', ({ type, needs, open }) => {
  testNeeding(...needs)(
    'a container is probed by commands, by its health check and at its addresses',
    async () => {
      const [node] = (await lab(1)).nodes;
      await prepareForContainers(node);
      const [engine] = await Promise.all([open(node), node.start()]);
      const inside = (script) => engine('exec', 'web.container.0', 'sh', '-c', script);
      const saying = (text, name = 'web') =>
        until(async () => (await node.get(name)).status.message.includes(text)).catch(async () => {
          expect((await node.get(name)).status.message).toContain(text);
        });
      const container = { type, image: IMAGE, rm: true, min_uptime: '10ms', stop_timeout: '1s' };
      const server = {
        ...container,
        command: "sh -c 'touch /tmp/alive; exec httpd -f -p 8080 -h /tmp'",
        run_args: "--health-cmd 'cat /tmp/well' --health-interval 1h",
        ready_interval: '300ms',
        ready_timeout: '30s',
      };
      const web = (probes, more) => service('web', { 'container#0': { ...server, ...probes }, ...more });

      await node.apply(
        web({ ready: 'healthcheck' }),
        service('bare', { 'container#0': { ...container, check: 'healthcheck' } }),
      );
      await saying(`the image ${IMAGE} has none`, 'bare');
      await node.ok('delete', 'svc', 'bare');
      await saying("health check exited with code 1: cat: can't open '/tmp/well'");
      const pid = await node.pid('web', 'container#0');
      await inside('touch /tmp/well');
      await node.reaches('web', 'ready');

      await node.apply(web({ ready: 'sleep 777; true', ready_timeout: '1s', ready_interval: '1h' }));
      await saying('timed out after 1s');
      await node.apply(web({ ready: 'http://localhost:8080/absent' }));
      await saying('http://localhost:8080/absent answered 404');
      await until(async () => !(await inside('ps')).includes('sleep 777'));
      expect(await node.pid('web', 'container#0')).toBe(pid);

      // A server that listens only on the container's loopback tells the two ways to its address apart.
      await inside('httpd -p 127.0.0.1:8081 -h /tmp');
      const address = { 'ip#0': { type: 'cni', netns: 'container#0' } };
      await node.apply(web({ ready: 'tcp://localhost:8081' }, address));
      await saying('tcp://localhost:8081 refused the connection');
      const check = {
        check: 'test -e /tmp/alive',
        check_interval: '300ms',
        check_failures: 1,
        check_timeout: '30s',
      };
      await node.applyReady(web({ ready: 'http://localhost:8080/alive', ...check }, address));

      await inside('rm /tmp/alive');
      await until(async () => (await node.instance('web')).resources['container#0'].restarts === 1);
      await node.reaches('web', 'ready');
    },
  );
});
