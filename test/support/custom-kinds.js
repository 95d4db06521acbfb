export const WIDGET_SPEC = {
  type: 'object',
  required: ['colour'],
  properties: {
    colour: { type: 'string', enum: ['red', 'green'], description: 'What it looks like.' },
    size: { type: 'integer', minimum: 1, default: 3 },
    serial: { type: 'string', pattern: '^[a-z]+-\\d+$' },
    extras: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true },
  },
};

/** `spec` is the schema of the objects' spec. */
export const widgetDefinition = ({ spec = WIDGET_SPEC, version, ...more } = {}) => ({
  apiVersion: 'apiextensions.k8s.io/v1',
  kind: 'CustomResourceDefinition',
  metadata: { name: 'widgets.example.org' },
  spec: {
    group: 'example.org',
    scope: 'Namespaced',
    names: { kind: 'Widget', plural: 'widgets', shortNames: ['wg'] },
    versions: [
      {
        name: 'v1',
        served: true,
        storage: true,
        subresources: { status: {} },
        additionalPrinterColumns: [
          { name: 'Colour', type: 'string', jsonPath: '.spec.colour' },
          { name: 'Size', type: 'integer', jsonPath: '.spec.size', priority: 1 },
        ],
        schema: {
          openAPIV3Schema: {
            type: 'object',
            properties: { spec, status: { type: 'object', properties: { made: { type: 'integer' } } } },
          },
        },
        ...version,
      },
    ],
    ...more,
  },
});

export const widget = (name, spec = { colour: 'red' }, metadata = {}) => ({
  apiVersion: 'example.org/v1',
  kind: 'Widget',
  metadata: { name, ...metadata },
  spec,
});
