import { expect } from 'vitest';
import { form, settlesOn, untilWhole } from '../support/cluster.js';
import { DOCKER_NEEDS, IMAGE, prepareForContainers, startDocker } from '../support/engines.js';
import { lab, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

testNeeding(...DOCKER_NEEDS)(
  'an engine that is down gives undef, restarts nothing and holds up no stop',
  async () => {
    const [node] = (await lab(1)).nodes;
    await prepareForContainers(node);
    let [docker] = await Promise.all([startDocker(node, { liveRestore: true }), node.start()]);
    await node.applyReady(service('web', { 'container#1': { image: IMAGE, rm: true } }));
    const seen = async () => (await node.instance('web')).resources['container#1'];
    const { info } = await seen();

    await docker.signal('KILL');
    await node.reaches('web', 'StatusUnknown');
    expect(await seen()).toMatchObject({
      status: 'undef',
      info,
      log: [{ message: expect.stringMatching(/docker at \S+ is not running/) }],
    });
    docker = await startDocker(node, { liveRestore: true });
    await node.reaches('web', 'ready');
    expect(await seen()).toMatchObject({ status: 'up', info });

    await docker.signal('STOP');
    await node.ok('web', 'stop', '--wait');
    expect([(await seen()).status, await node.sh(`ls /proc/${info.pid}/fd 2>/dev/null || true`)]).toEqual([
      'down',
      '',
    ]);
    await docker.signal('CONT');
    await node.ok('web', 'start', '--wait');
    expect(await docker('ps', '-aq', '--no-trunc')).toBe((await seen()).info.container_id);
  },
);

testNeeding(...DOCKER_NEEDS, 'etcd')(
  'a node that is cut off kills its containers, and a start under way, while its engine hangs',
  async () => {
    const hosts = await lab(3);
    const [n1, n2] = hosts.nodes;
    await Promise.all(hosts.nodes.map(prepareForContainers));
    const [docker] = await Promise.all([startDocker(n1), startDocker(n2)]);
    await form(hosts.nodes, { witnesses: ['n3'] });

    // Each copy writes its node's name all along, so two at once would take turns in the file.
    hosts.write('shared/run.sh', 'while :; do echo $2 >>/shared/$1; sleep 0.05; done');
    const turns = (name) => hosts.lines(`shared/${name}`).filter((node, at, all) => node !== all[at - 1]);
    const witnessed = (name, more) =>
      service(
        name,
        {
          'container#1': {
            image: IMAGE,
            volume_mounts: `${hosts.path('shared')}:/shared`,
            command: `sh /shared/run.sh ${name} {nodename}`,
            ...more,
          },
        },
        { nodes: 'n1 n2', orchestrate: 'ha' },
      );
    await n1.apply(witnessed('running'));
    await settlesOn(n1, 'running', 'n1');

    await n1.apply(witnessed('starting'));
    await settlesOn(n1, 'starting', 'n1');
    await n1.ok('starting', 'stop', '--wait');

    // With its containerd frozen, dockerd accepts the start and cannot carry it out.
    const signalContainerd = (name) => n1.sh(`kill -${name} $(cat /run/docker/containerd/containerd.pid)`);
    await signalContainerd('STOP');
    hosts.write('shared/starting', '');
    await n1.ok('starting', 'start');
    await until(async () => (await n1.sh('cat /proc/mounts')).match(/overlay2\S+merged/g).length === 2);
    await docker.signal('STOP');
    await hosts.cutOff(n1);
    for (const name of ['running', 'starting']) await settlesOn(n2, name, 'n2');

    await signalContainerd('CONT');
    await docker.signal('CONT');
    const refusal = () => docker('inspect', '-f', '{{.State.Error}}', 'starting.container.1');
    // Later engines give a start up as soon as its caller, the daemon that the guard has killed, is gone.
    const isOld = Number.parseInt(await docker('version', '-f', '{{.Server.Version}}'), 10) <= 20;
    expect(await until(async () => (await refusal()).trim())).toMatch(
      isOld ? /main.permit/ : /main.permit|context canceled/,
    );
    await hosts.heal(n1);
    await untilWhole(hosts.nodes);
    await until(async () => (await docker('ps', '-q')) === '');
    expect([turns('running'), turns('starting')]).toEqual([['n1', 'n2'], ['n2']]);
  },
);
