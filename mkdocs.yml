site_name: hensoc
theme: readthedocs
exclude_docs: "*.py"
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: index.md
  - idea.md
  - tutorial.md
  - Describe the plant: [case-file.md, tables.md, plant-data.md, simulators.md, dwsim.md]
  - Design the control: [methods.md, operability.md, loop.md]
  - Run it: [dcs.md, bridge.md, live.md, grpc.md, export.md]
  - Save heat: [fouling.md, targeting.md, retrofit.md, synthesis.md]
  - Reference:
      - commands.md
      - reference/options.md
      - reference/case-keys.md
      - reference/scenario-keys.md
      - reference/bridge-keys.md
      - python.md
      - benchmarks.md
      - bibliography.md
  - Maintain: [architecture.md, licences.md]
