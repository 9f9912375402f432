"""The usual names of columns, as `header_key` spells them, most telling first."""

from ttosc_jax.core.errors import some

SITE = "cell site cellid siteid cellname sitename"
SITE_LIKE = "server serverid basestation station node edge"
SERVICE = "service serviceid servicename"
SERVICE_LIKE = "app application image function model"

USUAL = {
    role: tuple(names.split())
    for role, names in {
        "time": "time timestamp datetime ts requesttime eventtime timelocal unixtime epoch "
        "timeiso8601 starttime startutc arrivaltime createdat edgestarttimestamp date",
        # The parts of a time that stands in several columns.
        "date": "date day logdate datum",
        "clock": "clock timeofday clocktime uhrzeit",
        "year": "year",
        "month": "month",
        "hour": "hour hours hr",
        "minute": "minute minutes min",
        "edge": "xedgelocation scomputername ssitename",
        # A log may call its cell a site, or its service.
        "cell": f"{SITE} {SITE_LIKE} edgecolocode xedgelocation colo pop datacenter "
        "location region zone city state country domain",
        "service": f"{SERVICE} {SERVICE_LIKE} section endpoint content path url site hashapp "
        "proxy envoyclustername uri requesturi requestpath requesturl csuristem clientrequestpath "
        "clientrequesturi urlpath httptarget requestline request",
        "count": "count requests requestcount numrequests requeststotal totalrequests hits "
        "invocations calls cnt views pageviews doccount",
        # These name a service whatever their values look like. Others may hold a request's path.
        "plain_service": f"{SERVICE} {SERVICE_LIKE} section",
        "latitude": "latitude lat",
        "longitude": "longitude lon lng long",
        "site_name": f"{SITE} name {SITE_LIKE} id",
        "service_name": f"{SERVICE} name {SERVICE_LIKE} id",
        "endpoint_site": f"{SITE} {SITE_LIKE} name",
        "endpoint_service": f"{SERVICE} {SERVICE_LIKE}",
        "address": "address endpoint hostport",
        "listen": "listen",
        "metrics": "metrics",
        "weight": "weight popularity pullcount pulls downloads requests",
        "from": "from source src origin sourcesite srcsite fromsite sitea site1 a",
        "to": "to target destination dst dest targetsite dstsite tosite siteb site2 b",
        "start": "start starts starttime from begin down",
        "end": "end ends endtime to until up",
        "size": "size servicesize imagesize service",
        "task_size": "tasksize task requestsize inputsize input",
        "cycles": "taskcycles cycles task work",
        "cpu": "cpu compute",
        "storage": "storage disk",
        "cores": "cores cpucores numcores vcpus vcpu cpus",
        "cpu_time": "cputime cpu",
        "cloud_time": "cloudtime cloud",
        "p95": "p95 p95target targetp95 p95latency",
        "memory": "memory mem ram",
        "host": "host hosts hostname hostnames domain domains",
        "path": "path paths pathprefix prefix",
        "min_replicas": "minreplicas replicasmin",
        "max_replicas": "maxreplicas replicasmax",
        "pinned": "pinned pinnedsites pinnedto pin",
        "forbidden": "forbidden forbiddensites forbiddenon forbid",
        "cloud": "cloud cloudrate cloudlink uplink backhaul",
        "rate": "rate link linkrate bandwidth speed capacity",
        "latency": "latency linklatency delay rtt ping roundtrip roundtriptime avgrtt rttavg "
        "medianrtt rttmedian meanrtt avgping pingavg avglatency latencyavg",
        "cloud_latency": "cloudlatency clouddelay cloudrtt cloudping",
        "idle": "idle idlepower",
        "busy": "busy busypower maxpower peakpower",
        "replica_hour_price": "replicahourprice replicaprice",
        "cloud_task_price": "cloudtaskprice cloudprice",
    }.items()
}
# What programs write for no value. `NA` and `Nan` are places.
MARKS = "- -- ? (?) \\N N/A n/a #N/A <NA> NaN nan undefined"
MISSING = frozenset(["", *MARKS.split()]) | {
    form
    for word in ("null", "none", "nil", "unknown")
    for form in (word, word.title(), word.upper(), f"({word})", f"<{word}>")
}


def is_missing(text: str) -> bool:
    return text.strip() in MISSING


def listed(header: list[str]) -> str:
    return some([name.strip()[:40] for name in header], 50)
