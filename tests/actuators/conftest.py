import pytest

from support.kubernetes import api_server
from support.processes import wait_for


@pytest.fixture(scope="package")  # since an idle API server still takes CPU time
def cluster(program, tmp_path_factory):
    with api_server(program, tmp_path_factory.mktemp("kubernetes")) as cluster:
        _grant_what_the_manual_lists(cluster)
        yield cluster


def _grant_what_the_manual_lists(cluster):
    rules = [
        {"apiGroups": [""], "resources": ["nodes"], "verbs": ["list", "patch"]},
        {"apiGroups": [""], "resources": ["pods", "namespaces", "persistentvolumes"], "verbs": ["list"]},
        {"apiGroups": ["storage.k8s.io"], "resources": ["csinodes"], "verbs": ["list"]},
        {"apiGroups": [""], "resources": ["pods/eviction"], "verbs": ["create"]},
        {"apiGroups": ["batch"], "resources": ["jobs"], "verbs": ["list", "patch"]},
        {"apiGroups": ["kueue.x-k8s.io"], "resources": ["clusterqueues"], "verbs": ["get", "patch"]},
        {"apiGroups": ["gateway.networking.k8s.io"], "resources": ["httproutes"], "verbs": ["get", "patch"]},
    ]
    rbac, named = "rbac.authorization.k8s.io", {"metadata": {"name": "tidewatt"}}
    cluster.create(f"/apis/{rbac}/v1/clusterroles", named | {"rules": rules})
    binding = {
        "roleRef": {"apiGroup": rbac, "kind": "ClusterRole", "name": "tidewatt"},
        "subjects": [{"apiGroup": rbac, "kind": "User", "name": "tidewatt"}],
    }
    cluster.create(f"/apis/{rbac}/v1/clusterrolebindings", named | binding)
    question = {"spec": {"user": "tidewatt", "resourceAttributes": {"verb": "list", "resource": "nodes"}}}
    reviews = "/apis/authorization.k8s.io/v1/subjectaccessreviews"
    wait_for(lambda: cluster.admin.post(reviews, json=question).json()["status"]["allowed"])
