FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY common common
COPY bs_server bs_server
COPY mt_client mt_client
COPY gmmfb gmmfb
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[cluster]"

FROM python:3.12-slim
COPY --from=build /opt/venv /opt/venv
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --create-home --uid 10001 gmmfb && install -d -o gmmfb -m 700 /data /secrets
USER gmmfb
WORKDIR /home/gmmfb
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/home/gmmfb/.cache/numba
EXPOSE 8000
CMD ["gmmfb", "serve", "--host", "0.0.0.0", "--data-dir", "/data"]
