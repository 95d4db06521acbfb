# A merge patch: it names its object, and holds only what differs from the base.
apiVersion: kedge/v1
kind: Service
metadata: { name: site }
spec:
  resources:
    volume#1: { size: 100m }
