# The base in the namespace staging, on another port, and with a robots.txt that keeps crawlers away.
namespace: staging
resources: [../base]
labels:
  - pairs: { stage: staging }
configMapGenerator:
  - name: pages
    behavior: merge
    files: [robots.txt]
patches:
  - target: { kind: Service, name: site }
    patch: |
      - { op: replace, path: /spec/env/port, value: 8083 }
