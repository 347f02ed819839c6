# Envoy in front of one API, with the Allot filter. The filter gets the policy from
# the control plane. Only a larger max_body can call for a change to this file.
#
#   ALLOT_EDGE_TOKEN=... envoy -c envoy.yaml
#
# Envoy looks for the .wasm from the folder in which it is run.
# It needs Envoy 1.35 or later. `allot envoy` writes this file for other
# addresses, and with --envoy-version for 1.33 and 1.34.

# The id names this proxy in the control plane's list. --service-node overrides it.
node: {id: envoy, cluster: api}

admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  listeners:
    - name: api
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      # A body that sets a price is buffered. Keep this and the stream window below
      # larger than the policy's max_body, or Envoy answers 413 before the filter can.
      per_connection_buffer_limit_bytes: 16777216
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                # HTTP/1.1 and HTTP/2 on the one port.
                codec_type: AUTO
                # Over HTTP/2, the stream's window is the limit of its buffer.
                http2_protocol_options:
                  initial_stream_window_size: 16777216
                  initial_connection_window_size: 25165824
                # Per-IP limits count the peer's address. Envoy's default trusts
                # X-Forwarded-For, which lets a client choose its own bucket.
                # Behind load balancers, set the hops to their number.
                use_remote_address: true
                xff_num_trusted_hops: 0
                # The filter prices every spelling of a path alike without these.
                # They make the upstream see the spelling that was priced.
                normalize_path: true
                merge_slashes: true
                request_headers_timeout: 30s
                upgrade_configs:
                  - upgrade_type: websocket

                route_config:
                  name: api
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          # The default of 15 s would cut event streams and long
                          # downloads. A stream silent for 5 minutes is still closed.
                          route: {cluster: upstream, timeout: 0s}

                http_filters:
                  # If the policy names callers by a JWT claim, jwt_authn goes here.
                  - name: allot
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.wasm.v3.Wasm
                      config:
                        name: allot
                        # Leases and unreported usage live outside the VM, so a
                        # worker's VM is rebuilt after a fault and loses neither.
                        failure_policy: FAIL_RELOAD
                        # Holds a request's headers back while its body is priced.
                        # Where it is not available, remove it and set hold_headers
                        # to false: only the body is then held.
                        allow_on_headers_stop_iteration: true
                        configuration:
                          "@type": type.googleapis.com/google.protobuf.StringValue
                          value: |
                            {"version": 1, "cluster": "allot", "hold_headers": true, "access_log": true}
                        vm_config:
                          # Workers share data by this id. It keeps other plugins out.
                          vm_id: allot
                          runtime: envoy.wasm.runtime.v8
                          code:
                            local: {filename: bin/allot.wasm}
                          # From the environment, the token stays out of this file
                          # and out of /config_dump.
                          environment_variables:
                            host_env_keys: [ALLOT_EDGE_TOKEN]
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          time: "%START_TIME%"
                          client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
                          method: "%REQ(:METHOD)%"
                          # Without the query, which may hold a key.
                          path: "%PATH(NQ)%"
                          status: "%RESPONSE_CODE%"
                          duration_ms: "%DURATION%"
                          account: "%FILTER_STATE(wasm.allot_account:PLAIN)%"
                          cost: "%FILTER_STATE(wasm.allot_cost:PLAIN)%"
                          decision: "%FILTER_STATE(wasm.allot_decision:PLAIN)%"
                          outcome: "%FILTER_STATE(wasm.allot_outcome:PLAIN)%"
                          estimated: "%FILTER_STATE(wasm.allot_estimated:PLAIN)%"

  clusters:
    # Your API, over HTTP/1.1. For gRPC, write this file with `allot envoy --grpc`.
    - name: upstream
      connect_timeout: 5s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 8080}
      # The breakers come after the filter. At their default of 1,024, a burst
      # would be admitted, perhaps charged, and then answered 503.
      circuit_breakers:
        thresholds:
          - {max_connections: 20000, max_pending_requests: 20000, max_requests: 20000}

    # The control plane. List every replica; any of them can answer any call.
    - name: allot
      connect_timeout: 1s
      load_assignment:
        cluster_name: allot
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: 7700}
      # The filter repeats a slow call, and counts on it reaching the next replica.
      lb_policy: ROUND_ROBIN
      # A replica that is frozen, slow or without its database is out within a second.
      health_checks:
        - http_health_check: {path: /healthz}
          interval: 0.25s
          # The default of 60 s would follow the check that Envoy makes as it starts.
          no_traffic_interval: 0.25s
          timeout: 0.75s
          unhealthy_threshold: 1
          healthy_threshold: 3
      # When no replica is healthy, all are tried. The default of 50% would also
      # send calls to two sick replicas out of three.
      common_lb_config:
        healthy_panic_threshold: {value: 1}
      # For a replica that passes its check but fails calls, as when it cannot write.
      outlier_detection:
        consecutive_5xx: 3
        interval: 1s
        base_ejection_time: 5s
        max_ejection_time: 15s
        max_ejection_percent: 50
        enforcing_success_rate: 0
        successful_active_health_check_uneject_host: false
      # Pings end the long poll that is open to a frozen replica. A failed check does
      # not: close_connections_on_host_health_failure lets HTTP calls run on.
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              connection_keepalive: {interval: 0.25s, timeout: 1s}

overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 20000
