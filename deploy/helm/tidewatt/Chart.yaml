apiVersion: v2
name: tidewatt
description: A carbon- and reliability-aware controller for people who run several data centres
version: 0.2.0
appVersion: 0.2.0
