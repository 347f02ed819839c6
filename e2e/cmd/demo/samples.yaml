# Calls to print for each file in examples/. The first must answer 200, and all
# must succeed when run one straight after another.
routing.yaml:
  plan: free
  calls:
    - {about: A search costs 1 unit., target: "/v1/geocode/search?q=berlin"}
    - {about: Autocomplete costs 0.1., target: "/v1/geocode/autocomplete?q=ber"}
    - about: "A matrix costs sources times targets: 6 here."
      target: /v1/matrix
      body: '{"sources":[[13.4,52.5],[13.3,52.4]],"targets":[[13.1,52.4],[13.5,52.6],[13.2,52.5]]}'

maps.yaml:
  plan: free
  calls:
    - {about: "One of today's 2,000 tiles.", target: /v1/tiles/3/4/2.png}
    - {about: "One of today's 1,000 place requests.", target: "/v1/places?q=cafe"}
    - {about: Allot answers this one itself., target: /v1/rate-limit/usage}

weather.yaml:
  plan: starter
  key: [--label, environment=test]
  calls:
    - {about: A successful call counts as one request., target: "/v1/weather/current?city=oslo"}
    - {about: A timeline is charged for the items that its response reports., target: "/v1/weather/timeline?items=12"}
    - {about: A watch is held until it is deleted., target: /v1/weather/watches, body: '{"city":"oslo"}'}
    - {about: Allot answers this one itself., target: /v1/usage}

jobs.yaml:
  plan: developer
  calls:
    - {about: Each route has a budget of its own., target: /v1/client/jobs/job_1}
    - {about: "A job takes 10 credits and one of 4 slots, at one a second.", target: /v1/client/jobs, body: '{"task":"render"}'}
    - {about: A batch takes all of its slots or none., target: /v1/client/jobs/batch, body: '{"jobs":[{},{}]}'}

search.yaml:
  plan: free
  calls:
    - {about: Run it twice within a second to see the 422., target: "/v1/search?q=tea"}

llm.yaml:
  plan: free
  calls:
    - about: Tokens are reserved from max_tokens, and settled from the response.
      target: /v1/chat/completions
      body: '{"model":"demo","messages":[{"role":"user","content":"Say something"}],"max_tokens":100}'
    - about: Allot asks for the usage of a stream, and keeps that event from a client that did not.
      target: /v1/chat/completions
      body: '{"model":"demo","messages":[{"role":"user","content":"Say something"}],"max_tokens":100,"stream":true}'
    - {about: Allot answers this one itself., target: /v1/usage}

llm-reseller.yaml:
  plan: trial
  calls:
    - about: A call costs dollars, at its model's prices for input and output.
      target: /v1/chat/completions
      body: '{"model":"aster-mini","messages":[{"role":"user","content":"Say something"}],"max_completion_tokens":100}'
    - about: Anthropic's route has its own events and headers. The trial refuses cedar-max.
      target: /v1/messages
      body: '{"model":"cedar-lite","messages":[{"role":"user","content":"Say something"}],"max_tokens":100,"stream":true}'
    - about: An embedding has only input.
      target: /v1/embeddings
      body: '{"model":"fern-embed-large","input":"The sea is deepest in the western Pacific."}'
    - {about: Allot answers this one itself., target: /v1/usage}

grpc.yaml:
  plan: free
  calls:
    - {about: A call costs 1 unit if its grpc-status is OK., target: /search.v1.Search/Get, protocol: grpc, body: tea}
    - {about: "A query costs what its trailer says: 6 here.", target: /search.v1.Search/Query, protocol: grpc, body: tea}
    - {about: gRPC-Web has its trailers in the body., target: /search.v1.Search/Query, protocol: grpc-web, body: tea}
    - {about: An index is held until DeleteIndex names it., target: /search.v1.Search/CreateIndex, protocol: grpc, body: teas}

jsonrpc.yaml:
  plan: free
  calls:
    - about: eth_call costs 26 compute units.
      target: /
      body: '{"jsonrpc":"2.0","id":1,"method":"eth_call","params":[]}'
    - about: "A batch costs the sum of its calls: 76 here."
      target: /
      body: '[{"jsonrpc":"2.0","id":1,"method":"eth_getLogs","params":[]},{"jsonrpc":"2.0","id":2,"method":"eth_chainId"}]'
    - {about: Allot answers this one itself., target: /usage}
