name: napari-invprob
display_name: Inverse Problems
categories: [Image Processing]
contributions:
  commands:
    - id: napari-invprob.reconstruct
      title: Reconstruct
      python_name: napari_invprob.widgets.reconstruct:ReconstructPanel
    - id: napari-invprob.compare
      title: Compare
      python_name: napari_invprob.widgets.compare:ComparePanel
    - id: napari-invprob.simulate
      title: Simulate
      python_name: napari_invprob.widgets.simulate:SimulatePanel
    - id: napari-invprob.process
      title: Molecules
      python_name: napari_invprob.widgets.molecules:MoleculesPanel
    - id: napari-invprob.read_molecules
      title: Read a table of molecules
      python_name: napari_invprob.widgets.points:reader
    - id: napari-invprob.sample_cell
      title: Blurred cell
      python_name: napari_invprob.widgets.samples:cell
    - id: napari-invprob.sample_channels
      title: Blurred cell in three channels
      python_name: napari_invprob.widgets.samples:channels
    - id: napari-invprob.sample_volume
      title: Blurred confocal volume
      python_name: napari_invprob.widgets.samples:volume
    - id: napari-invprob.sample_filaments
      title: Molecules blinking on filaments
      python_name: napari_invprob.widgets.samples:filaments
    - id: napari-invprob.sample_molecules
      title: Molecules at random places
      python_name: napari_invprob.widgets.samples:molecules
    - id: napari-invprob.sample_fluorospot
      title: FluoroSpot well
      python_name: napari_invprob.widgets.samples:fluorospot
    - id: napari-invprob.sample_hubble
      title: Hubble deep field
      python_name: napari_invprob.widgets.samples:hubble
  readers:
    - command: napari-invprob.read_molecules
      filename_patterns: ["*.csv", "*.tsv", "*.hdf5"]
  widgets:
    - command: napari-invprob.reconstruct
      display_name: Reconstruct
    - command: napari-invprob.compare
      display_name: Compare
    - command: napari-invprob.simulate
      display_name: Simulate
    - command: napari-invprob.process
      display_name: Molecules
  sample_data:
    - command: napari-invprob.sample_cell
      key: cell
      display_name: Blurred cell (time series)
    - command: napari-invprob.sample_channels
      key: channels
      display_name: Blurred cell (three channels)
    - command: napari-invprob.sample_volume
      key: volume
      display_name: Blurred confocal volume
    - command: napari-invprob.sample_filaments
      key: filaments
      display_name: Molecules blinking on filaments
    - command: napari-invprob.sample_molecules
      key: molecules
      display_name: Molecules at random places
    - command: napari-invprob.sample_fluorospot
      key: fluorospot
      display_name: FluoroSpot well
    - command: napari-invprob.sample_hubble
      key: hubble
      display_name: Hubble deep field
  menus:
    napari/layers/filter:
      - command: napari-invprob.reconstruct
