# A cluster on one machine: three nodes, Redis, and nginx as their balancer.
#
#   PUBLISH_KEY=... ADMIN_TOKEN=... docker compose -f packaging/compose.yaml up --build
#
# Publish to rtmp://localhost:1935/live/cam?key=... (or port 1936 or 1937), and
# watch at http://localhost:8080/live/cam.html. See docs/scaling.md.
name: spillway

x-settings: &settings
  SPILLWAY_REDIS: redis://redis:6379
  SPILLWAY_PUBLISH_KEY: ${PUBLISH_KEY:?choose a key for encoders}
  SPILLWAY_ADMIN_TOKEN: ${ADMIN_TOKEN:?choose a token for the console}
  SPILLWAY_TRUSTED_PROXIES: 172.28.0.2/32

x-node: &node
  build: ..
  restart: unless-stopped
  depends_on: [redis]

services:
  node1:
    <<: *node
    environment: {<<: *settings, SPILLWAY_ADVERTISE: "node1:8080"}
    networks: {default: {ipv4_address: 172.28.0.11}}
    ports: ["1935:1935", "127.0.0.1:8081:8081"]
  node2:
    <<: *node
    environment: {<<: *settings, SPILLWAY_ADVERTISE: "node2:8080"}
    networks: {default: {ipv4_address: 172.28.0.12}}
    ports: ["1936:1935", "127.0.0.1:8082:8081"]
  node3:
    <<: *node
    environment: {<<: *settings, SPILLWAY_ADVERTISE: "node3:8080"}
    networks: {default: {ipv4_address: 172.28.0.13}}
    ports: ["1937:1935", "127.0.0.1:8083:8081"]

  # Whoever can write to Redis is a member, so its port stays inside. It needs no disk.
  redis:
    image: redis:7-alpine
    command: [redis-server, --save, ""]
    restart: unless-stopped
    networks: {default: {ipv4_address: 172.28.0.3}}

  balancer:
    image: nginx:stable-alpine
    restart: unless-stopped
    depends_on: [node1, node2, node3]
    volumes: ["./balancer.conf:/etc/nginx/conf.d/default.conf:ro"]
    networks: {default: {ipv4_address: 172.28.0.2}}
    ports: ["8080:8080"]

# The addresses are fixed because nginx looks the nodes up only once, and the nodes trust only its address.
networks:
  default:
    ipam:
      config: [{subnet: 172.28.0.0/24}]
