# A kind, its controller as a service, and a first object.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: { name: notes.example.org }
spec:
  group: example.org
  scope: Namespaced
  names: { kind: Note, plural: notes }
  versions:
    - name: v1
      served: true
      storage: true
      subresources: { status: {} }
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              required: [text]
              properties:
                text: { type: string, maxLength: 1000, description: What the file holds. }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: note-controller }
spec:
  resources:
    fs#1: { type: directory, path: /srv/notes }
    app#1:
      type: simple
      start: /opt/notes/note_controller.py unix:/var/lib/kedge/run/kedge.sock /srv/notes
      environment: PYTHONPATH=/opt/notes/generated
---
apiVersion: example.org/v1
kind: Note
metadata: { name: hello }
spec: { text: Hello. }
