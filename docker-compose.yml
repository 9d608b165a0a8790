# docker-compose up                    a base station with the paper's scheme, and 100 terminals for an hour
# docker-compose up --scale fleet=5    500 terminals
# GMMFB_SCHEME=tuned docker-compose up    the tuned scheme
# GMMFB_PRESET=5g docker-compose up    the 5G cell, with differential reports and a running schedule
# GMMFB_SCHEDULER=tcp://scheduler:8786 docker-compose --profile cluster up    fits on Dask

x-service: &service
  image: gmm-feedback
  pull_policy: never
  init: true
  restart: unless-stopped

x-client: &client
  <<: *service
  restart: on-failure:5  # These end by themselves.
  environment:
    GMMFB_URL: http://base-station:8000
    GMMFB_TOKEN_FILE: /secrets/token
    GMMFB_SCENARIO: ${GMMFB_SCENARIO:-}
    GMMFB_PRESET: ${GMMFB_PRESET:-paper}
    GMMFB_SCHEME: ${GMMFB_SCHEME:-}
    GMMFB_LINK: ${GMMFB_LINK:-}
    GMMFB_SETUP_SAMPLES: ${GMMFB_SETUP_SAMPLES:-}
    GMMFB_FLEET_TERMINALS: ${GMMFB_FLEET_TERMINALS:-}
    GMMFB_FLEET_DURATION: ${GMMFB_FLEET_DURATION:-3600}
  volumes:
    - secrets:/secrets:ro
  depends_on:
    base-station:
      condition: service_healthy

services:
  base-station:
    <<: *service
    build: .  # The other services run this image.
    pull_policy: build
    command: [gmmfb, serve, --host, 0.0.0.0, --port, "8000", --data-dir, /data]
    environment:
      # The server makes the token on its first start.
      GMMFB_TOKEN_FILE: /secrets/token
      GMMFB_PUBLIC_URL: http://127.0.0.1:${GMMFB_PORT:-8000}
      GMMFB_SCHEDULER: ${GMMFB_SCHEDULER:-}
      GMMFB_SCHEDULER_WAIT_SECONDS: "50"
      GMMFB_MAX_ANTENNAS: ${GMMFB_MAX_ANTENNAS:-}
      GMMFB_MAX_BITS: ${GMMFB_MAX_BITS:-}
      GMMFB_MAX_CACHED_BYTES: ${GMMFB_MAX_CACHED_BYTES:-}
      GMMFB_MAX_DECODED_BYTES: ${GMMFB_MAX_DECODED_BYTES:-}
      GMMFB_MAX_QUEUED_FITS: ${GMMFB_MAX_QUEUED_FITS:-}
      GMMFB_MAX_QUEUED_JOBS: ${GMMFB_MAX_QUEUED_JOBS:-}
      GMMFB_MAX_QUEUED_SLOTS: ${GMMFB_MAX_QUEUED_SLOTS:-}
      GMMFB_MAX_TERMINALS: ${GMMFB_MAX_TERMINALS:-}
      GMMFB_MAX_UPLOAD_BYTES: ${GMMFB_MAX_UPLOAD_BYTES:-}
    ports:
      - 127.0.0.1:${GMMFB_PORT:-8000}:8000
    volumes:
      - data:/data
      - secrets:/secrets
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import httpx; httpx.get('http://127.0.0.1:8000/healthz', trust_env=False).raise_for_status()
      interval: 5s
      timeout: 5s
      retries: 5
      start_period: 60s

  setup:
    <<: *client
    command: [gmmfb, setup]

  fleet:
    <<: *client
    command: [gmmfb, fleet, --wait, "900", --snr-db, "0:10"]

  # Dask has no authentication, so its port is not published.
  scheduler:
    <<: *service
    profiles: [cluster]
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *service
    profiles: [cluster]
    # By default, one thread would get only one core's share of the memory.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "0.8", --no-dashboard]
    depends_on: [scheduler]

volumes:
  data:
  secrets:
