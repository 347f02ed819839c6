"""Calls a language model with OpenAI's and Anthropic's SDKs, which keep their default retries."""

import contextlib
import time

import anthropic
import openai


@contextlib.contextmanager
def connect(sdk, client_class, base_url, key, headers):
    """Gives a client, and a report that gains each attempt and the error, if one is raised."""
    report = {"attempts": [], "text": ""}

    def note(response):
        retry_after = float(response.headers.get("retry-after", 0))
        report["attempts"].append({"status": response.status_code, "retryAfter": retry_after, "at": time.monotonic()})

    with client_class(
        base_url=base_url,
        api_key=key,
        default_headers=headers,
        http_client=sdk.DefaultHttpxClient(event_hooks={"response": [note]}),
        # This holds the demo API to the SDK's own types.
        _strict_response_validation=True,
    ) as client:
        try:
            yield client, report
        except sdk.APIStatusError as error:
            report["error"] = {"class": type(error).__name__, "body": error.body}


def chat(address, key, headers, params, closeAfter=0, closeAtFinish=False):
    with connect(openai, openai.OpenAI, f"http://{address}/v1", key, headers) as (client, report):
        response = client.chat.completions.create(**params)
        if not params.get("stream"):
            report.update(text=response.choices[0].message.content, outputTokens=response.usage.completion_tokens)
            return report
        report.update(deltas=0, usageChunks=0)
        with response:
            for chunk in response:
                if chunk.usage or not chunk.choices:
                    report["usageChunks"] += 1
                    report["outputTokens"] = chunk.usage.completion_tokens
                    continue
                choice = chunk.choices[0]
                if choice.delta.content:
                    report["text"] += choice.delta.content
                    report["deltas"] += 1
                if 0 < closeAfter == report["deltas"] or closeAtFinish and choice.finish_reason:
                    break
    return report


def embed(address, key, headers, params):
    with connect(openai, openai.OpenAI, f"http://{address}/v1", key, headers) as (client, report):
        # The SDK's own choice, base64, is not what its types say.
        client.embeddings.create(encoding_format="float", **params)
    return report


def message(address, key, headers, params, closeAfter=0, closeAtFinish=False):
    with connect(anthropic, anthropic.Anthropic, f"http://{address}", key, headers) as (client, report):
        response = client.messages.create(**params)
        if not params.get("stream"):
            report.update(text=response.content[0].text, outputTokens=response.usage.output_tokens)
            return report
        report["deltas"] = 0
        with response:
            for event in response:
                if event.type == "content_block_delta":
                    report["text"] += event.delta.text
                    report["deltas"] += 1
                elif event.type == "message_delta":
                    report["outputTokens"] = event.usage.output_tokens
                # The stop reason comes with the usage, so the last event that lacks the cost is the one before.
                if 0 < closeAfter == report["deltas"] or closeAtFinish and event.type == "content_block_stop":
                    break
    return report
