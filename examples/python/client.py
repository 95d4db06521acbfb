#!/usr/bin/python3
"""Applies a service, watches it become ready, and deletes it.

    client.py unix:/var/lib/kedge/run/kedge.sock
    KEDGE_TOKEN=... client.py HOST:1217 CA_FILE

docs/api.md shows how to generate the modules that this imports.
"""
import os
import sys

import grpc
from kedge.v1 import object_pb2, object_service_pb2 as messages, object_service_pb2_grpc

NAME, NAMESPACE = "hello", "demo"


def connect(address, ca_file=None):
    options = [("grpc.enable_http_proxy", 0)]
    if ca_file is None:
        return grpc.insecure_channel(address, options + [("grpc.default_authority", "localhost")])
    with open(ca_file, "rb") as ca:
        tls = grpc.ssl_channel_credentials(ca.read())
    token = grpc.access_token_call_credentials(os.environ["KEDGE_TOKEN"])
    return grpc.secure_channel(address, grpc.composite_channel_credentials(tls, token), options)


def is_ready(service):
    status = service.status
    if "conditions" not in status.fields or status["observedGeneration"] != service.metadata.generation:
        return False
    return any(one["type"] == "Ready" and one["status"] == "True" for one in status["conditions"])


def main():
    objects = object_service_pb2_grpc.ObjectServiceStub(connect(*sys.argv[1:]))

    service = object_pb2.Object(api_version="kedge/v1", kind="Service")
    service.metadata.name, service.metadata.namespace = NAME, NAMESPACE
    service.spec.update({"resources": {"fs#1": {"type": "flag"}}})
    applied = objects.Apply(messages.ApplyRequest(documents=[messages.Document(object=service)]))
    print(messages.ApplyOutcome.Name(applied.results[0].outcome))

    which = {"kind": "Service", "namespace": NAMESPACE, "name": NAME}
    watch = objects.Watch(messages.WatchRequest(filter=object_pb2.Filter(**which)))
    changes = (change for response in watch for change in response.changes)
    ready = next(change.object for change in changes if is_ready(change.object))
    print(ready.status["message"])

    objects.Delete(messages.DeleteRequest(ref=object_pb2.ObjectRef(**which)))
    next(change for change in changes if change.type == messages.CHANGE_TYPE_DELETED)
    print("deleted")
    watch.cancel()


if __name__ == "__main__":
    main()
