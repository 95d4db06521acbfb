# yaml-language-server: $schema=../../crds/json/kedge.json
# Follows a repository. Commit the folder `repo` to one, set `url`, and apply only this file:
#
#   cp -r repo /srv/git/site && cd /srv/git/site && git init -b main && git add . && git commit -m "Add the site"
#   kedge apply --wait -f source.yaml
#   kedge sync site --wait      # after a commit, to save waiting for the interval
apiVersion: kedge/v1
kind: GitSource
metadata: { name: site }
spec:
  url: /srv/git/site
  ref: main
  interval: 1m
  prune: true
  # Apps need this role, so whoever can push to the branch can run commands as the daemon's user. See `signers`.
  role: root
