# The base in the namespace production, with the changes of site.yaml. `kedge convert -k .` prints the result.
namespace: production
resources: [../base]
labels:
  - pairs: { stage: production }
patches:
  - path: site.yaml
