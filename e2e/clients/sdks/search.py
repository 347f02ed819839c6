"""Calls the service of examples/grpc.yaml with grpcio. Messages are raw bytes."""

import grpc


def call(address, key, headers, method, message, cancelAfter=0, timeout=None):
    metadata = [("authorization", "Bearer " + key)] + [(name.lower(), value) for name, value in headers.items()]
    path, messages = "/search.v1.Search/" + method, []
    with grpc.insecure_channel(address) as channel:
        try:
            if method == "Query":
                rpc = channel.unary_stream(path)(message.encode(), metadata=metadata, timeout=timeout)
                for result in rpc:
                    messages.append(result.decode())
                    if len(messages) == cancelAfter:
                        rpc.cancel()
            else:
                result, rpc = channel.unary_unary(path).with_call(message.encode(), metadata=metadata, timeout=timeout)
                messages.append(result.decode())
        except grpc.RpcError as error:
            rpc = error
        return {"code": rpc.code().name, "details": rpc.details(), "messages": messages}
