# yaml-language-server: $schema=../../crds/json/kedge.json
# Follows two overlays of one repository. Commit the folder `repo` to one, set each `url`, and apply only this file:
#
#   cp -r repo /srv/git/site && cd /srv/git/site && git init -b main && git add . && git commit -m "Add the site"
#   kedge apply --wait -f source.yaml
#   kedge sync staging --wait      # after a commit, to save waiting for the interval
apiVersion: kedge/v1
kind: GitSource
metadata: { name: staging }
spec:
  url: /srv/git/site
  ref: main
  path: staging
  kustomize: true
  interval: 1m
  prune: true
  # Apps need this role, so whoever can push to the branch can run commands as the daemon's user. See `signers`.
  role: root
---
apiVersion: kedge/v1
kind: GitSource
metadata: { name: production }
spec:
  url: /srv/git/site
  # Name a tag or another branch here to release later than to staging.
  ref: main
  path: production
  kustomize: true
  interval: 1m
  prune: true
  role: root
