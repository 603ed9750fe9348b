"""Every natural place for `session()` in FastAPI. Each request says who it is, and its tools are named for that."""

import asyncio
import contextlib
import logging
import os
from typing import Annotated

import fastapi
from fastapi import BackgroundTasks, Depends, Request
from fastapi.responses import StreamingResponse
from sse_starlette import EventSourceResponse

import agent_otel as ao
from agent_otel._runtime import log

ao.configure()
TRACING = {"default": {}, "no operation spans": {"operation_spans": False}, "none": {"tracing": False}}


def new_app():
    return fastapi.FastAPI(telemetry=TRACING[os.environ["TRACING"]])


def work(who, part):
    with ao.tool(f"{part} {who}"):
        return "."


def chunks(who):
    yield work(who, "stream")
    yield work(who, "stream")


async def async_chunks(who):
    for chunk in chunks(who):
        await asyncio.sleep(0.001)
        yield chunk


async def async_work(who, part):
    work(who, part)


def answer(who, tasks, body=chunks, response=StreamingResponse):
    work(who, "endpoint")
    tasks.add_task(work, who, "task")
    tasks.add_task(async_work, who, part="task")
    return response(body(who))


def plain(who: str, tasks: BackgroundTasks):
    return answer(who, tasks)


app = new_app()
app.post("/nobody")(plain)  # has no session, and none may leak to it


@app.post("/def-endpoint")
def def_endpoint(who: str, tasks: BackgroundTasks):
    with ao.session("chat", team=who):
        return answer(who, tasks)


@app.post("/async-endpoint")
async def async_endpoint(who: str, tasks: BackgroundTasks, request: Request):
    with ao.session("chat", team=who):
        await request.body()
        return answer(who, tasks, async_chunks)


@app.post("/events")
async def events(who: str, tasks: BackgroundTasks):
    with ao.session("chat", team=who):
        return answer(who, tasks, async_chunks, EventSourceResponse)


@app.post("/def-decorated")
@ao.session("chat", team="fixed")
def def_decorated(who: str, tasks: BackgroundTasks):
    return answer(who, tasks)


@app.post("/async-decorated")
@ao.session("chat", team="fixed")
async def async_decorated(who: str, tasks: BackgroundTasks):
    return answer(who, tasks, async_chunks)


@app.post("/async-generator")
def async_generator(who: str):
    async def body():
        with ao.session("chat", team=who):
            async for chunk in async_chunks(who):
                yield chunk

    return StreamingResponse(body())


@app.post("/def-generator")
def def_generator(who: str):
    def body():
        with ao.session("chat", team=who):
            yield from chunks(who)

    return StreamingResponse(body())


@app.post("/decorated-generator")
def decorated_generator(who: str):
    return StreamingResponse(ao.session("chat", team=who)(chunks)(who))


async def async_tenant(who: str):
    with ao.session("chat", team=who):
        yield who


def def_tenant(who: str):
    with ao.session("chat", team=who):
        yield who


@app.post("/async-dependency")
def async_dependency(tenant: Annotated[str, Depends(async_tenant)], tasks: BackgroundTasks):
    return answer(tenant, tasks)


@app.post("/def-dependency")
def def_dependency(tenant: Annotated[str, Depends(def_tenant)], tasks: BackgroundTasks):
    return answer(tenant, tasks)


@app.post("/in-task")
def in_task(who: str, tasks: BackgroundTasks):
    def task():
        with ao.session("chat", team=who):
            work(who, "task")

    tasks.add_task(task)


@app.post("/endless")
async def endless(opens: str):
    async def body():
        with ao.session("chat", team="gone") if opens == "inside" else contextlib.nullcontext():
            while True:
                yield work("gone", "stream")
                await asyncio.sleep(0.001)

    with ao.session("chat", team="gone") if opens == "around" else contextlib.nullcontext():
        return StreamingResponse(body())


@app.post("/breaks")
async def breaks():
    async def body():
        yield "It "
        raise ConnectionError("the provider has gone")

    return StreamingResponse(body())


class Tenant:
    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        with ao.session("chat", team=Request(scope).query_params["who"]):
            await self.app(scope, receive, send)


def in_workflow(app):
    async def call(scope, receive, send):
        with ao.workflow("request"):
            await app(scope, receive, send)

    return call


def app_at(path):
    app = new_app()
    app.post(path)(plain)
    return app


http_middleware = app_at("/http-middleware")


@http_middleware.middleware("http")
async def tenant(request, call_next):
    with ao.session("chat", team=request.query_params["who"]):
        return await call_next(request)


asgi_middleware = app_at("/asgi-middleware")
asgi_middleware.add_middleware(Tenant)

APPS = {
    "/http-middleware": http_middleware,
    "/asgi-middleware": asgi_middleware,
    "/around-the-app": Tenant(app_at("/around-the-app")),
    "/around-with-a-span": Tenant(in_workflow(app_at("/around-with-a-span"))),
}


async def service(scope, receive, send):
    if scope.get("path") == "/next":  # so that each place shows its own warning
        log.once.forget()
        logging.warning("next %s", scope["query_string"].decode())
        return await fastapi.Response()(scope, receive, send)
    await APPS.get(scope.get("path"), app)(scope, receive, send)
