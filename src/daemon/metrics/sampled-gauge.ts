import { Gauge, type Registry } from 'prom-client';

export type SetSample = (labelValues: string[], value: number | boolean) => void;

/** A gauge that is read afresh at each scrape, so that what has gone leaves no series behind. */
export function sampledGauge(
  registry: Registry,
  name: string,
  help: string,
  labelNames: string[],
  sample: (set: SetSample) => unknown,
): void {
  const gauge: Gauge = new Gauge({
    name,
    help,
    labelNames,
    registers: [registry],
    async collect() {
      const samples: Parameters<SetSample>[] = [];
      await sample((...one) => samples.push(one));
      gauge.reset();
      // A reset leaves a zero in a gauge with no labels.
      if (labelNames.length === 0) gauge.remove();
      for (const [labelValues, value] of samples) gauge.labels(...labelValues).set(Number(value));
    },
  });
}
